// The two products of a block of dense rows.
#pragma once
#include <string.h>

#include "pass.h"

INLINE float from_bits(uint32_t bits) {
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

INLINE double entry(const void *values, int64_t format, int64_t place) {
    if (format == FLOAT64) return ((const double *)values)[place];
    if (format == FLOAT32) return ((const float *)values)[place];
    if (format == INT8) return ((const int8_t *)values)[place];
    if (format == UINT8) return ((const uint8_t *)values)[place];
    uint32_t bits = ((const uint16_t *)values)[place];
    if (format == BFLOAT16) return from_bits(bits << 16);
    // No subnormal float is made on the way, since the processor may be set to read those as 0.
    uint32_t small = !(bits & 0x7c00);
    uint32_t sign = (bits & 0x8000) << 16;
    float lifted = from_bits(sign | (((bits & 0x7fff) << 13) + ((112 + small) << 23)));
    return lifted - from_bits(sign | small * (113 << 23));
}

INLINE void convert_row(const Matrix *X, int64_t format, int64_t row, real *restrict copy) {
    int64_t start = row * X->row_stride;
    if (X->column_stride == 1 && !X->shift) {
        for (int64_t j = 0; j < X->columns; j++) copy[j] = entry(X->values, format, start + j);
        return;
    }
    if (X->column_stride == 1) {
        for (int64_t j = 0; j < X->columns; j++) copy[j] = entry(X->values, format, start + j) - X->shift[j];
        return;
    }
    for (int64_t j = 0; j < X->columns; j++) {
        int64_t place = start + j * X->column_stride;
        copy[j] = entry(X->values, format, place) - (X->shift ? X->shift[j] : 0);
    }
}

INLINE int needs_no_conversion(const Matrix *X) {
    return X->format == (sizeof(real) == 4 ? FLOAT32 : FLOAT64) && !X->shift;
}

// The row where it lies, if the padding is then the start of the next row. Otherwise a copy in `space`.
static const real *dense_row(const Matrix *X, int64_t row, real *space) {
    int contiguous = X->column_stride == 1 && X->row_stride == X->columns;
    if (needs_no_conversion(X) && contiguous && (X->rows - row) * X->columns >= padded(X->columns)) {
        return (const real *)X->values + row * X->columns;
    }
    switch (X->format) {  // so that each loop is compiled for one format
        case FLOAT64: convert_row(X, FLOAT64, row, space); break;
        case FLOAT32: convert_row(X, FLOAT32, row, space); break;
        case FLOAT16: convert_row(X, FLOAT16, row, space); break;
        case BFLOAT16: convert_row(X, BFLOAT16, row, space); break;
        case INT8: convert_row(X, INT8, row, space); break;
        default: convert_row(X, UINT8, row, space);
    }
    return space;
}

INLINE real sum_of_lanes(vector values) {
    typedef real narrow __attribute__((vector_size(16)));
    union { vector whole; narrow parts[VECTOR_BYTES / 16]; } lanes = {values};
    narrow sums = lanes.parts[0];
    for (int k = 1; k < VECTOR_BYTES / 16; k++) sums += lanes.parts[k];
    real total = sums[0];
    for (int k = 1; k < 16 / (int)sizeof(real); k++) total += sums[k];
    return total;
}

// Rows are taken four at a time. Past the block's end they are earlier rows, with a slope of 0.
static void rows_forward(const Matrix *X, Block *block, const real *coef) {
    for (int64_t i = 0; i < block->count; i++) {
        block->rows[i] = dense_row(X, block->first + i, block->copies + i * padded(X->columns));
    }
    for (int64_t i = block->count; i % 4; i++) block->rows[i] = block->rows[0];
    for (int64_t first = 0; first < block->count; first += 4) {
        vector sums[4] = {0};
        for (int64_t j = 0; j < X->columns; j += LANES) {
            for (int i = 0; i < 4; i++) sums[i] += AT(block->rows[first + i] + j) * AT(coef + j);
        }
        for (int i = 0; i < 4; i++) block->eta[first + i] += sum_of_lanes(sums[i]);
    }
}

static void rows_backward(const Matrix *X, Block *block, double *gradient) {
    // Past a block of copies lies other memory, which another thread may be writing.
    int64_t ahead = block->rows[0] == block->copies ? 0 : block->count * X->columns;
    for (int64_t i = block->count; i % 4; i++) block->eta[i] = 0;
    for (int64_t j = 0; j < X->columns; j += LANES) {
        vector sums[4] = {0};
        for (int64_t first = 0; first < block->count; first += 4) {
            for (int i = 0; i < 4; i++) {
                const real *values = block->rows[first + i] + j;
                __builtin_prefetch(values + ahead, 0, 2);  // the next block, so that memory never rests
                sums[i] += block->eta[first + i] * AT(values);
            }
        }
        vector sum = sums[0] + sums[1] + sums[2] + sums[3];
        *(wide_vector *)(gradient + j) += __builtin_convertvector(sum, wide_vector);
    }
}

// The same for data that is stored by column, as pandas holds it.
INLINE int is_by_column(const Matrix *X) { return X->row_stride == 1 && needs_no_conversion(X); }

INLINE const real *column_of(const Matrix *X, const Block *block, int64_t j) {
    return (const real *)X->values + j * X->column_stride + block->first;
}

static void columns_forward(const Matrix *X, Block *block, const real *coef) {
    real *restrict eta = block->eta;
    for (int64_t j = 0; j < X->columns; j++) {
        const real *column = column_of(X, block, j);
        for (int64_t i = 0; i < block->count; i++) eta[i] += coef[j] * column[i];
    }
}

static void columns_backward(const Matrix *X, const Block *block, double *gradient) {
    for (int64_t j = 0; j < X->columns; j++) {
        const real *column = column_of(X, block, j);
        vector sums = {0};
        int64_t i = 0;
        for (; i + LANES <= block->count; i += LANES) {
            __builtin_prefetch(column + block->count + i, 0, 2);
            sums += AT(block->eta + i) * AT(column + i);
        }
        gradient[j] += sum_of_lanes(sums);
        for (; i < block->count; i++) gradient[j] += block->eta[i] * column[i];
    }
}
