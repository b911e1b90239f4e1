// The two products of a block of sparse rows.
#pragma once
#include "dense.h"

INLINE int64_t index_at(const Matrix *X, const void *indices, int64_t place) {
    return X->index_bytes == 4 ? ((const int32_t *)indices)[place] : ((const int64_t *)indices)[place];
}

INLINE real value_at(const Matrix *X, int64_t place) {
    return X->format == FLOAT32 ? entry(X->values, FLOAT32, place) : entry(X->values, FLOAT64, place);
}

static void sparse_forward(const Matrix *X, Block *block, const real *coef) {
    for (int64_t i = 0; i < block->count; i++) {
        int64_t end = index_at(X, X->starts, block->first + i + 1);
        double sum = 0;
        for (int64_t place = index_at(X, X->starts, block->first + i); place < end; place++) {
            sum += value_at(X, place) * coef[index_at(X, X->indices, place)];
        }
        block->eta[i] += sum;
    }
}

static void sparse_backward(const Matrix *X, const Block *block, double *restrict gradient) {
    for (int64_t i = 0; i < block->count; i++) {
        int64_t end = index_at(X, X->starts, block->first + i + 1);
        for (int64_t place = index_at(X, X->starts, block->first + i); place < end; place++) {
            gradient[index_at(X, X->indices, place)] += block->eta[i] * value_at(X, place);
        }
    }
}
