// What the files of the compiled pass share. setup.py builds them once for each REAL and each
// width of vector, and compiled.py loads the build that suits the processor.
#pragma once
#include <stdint.h>

typedef REAL real;
#define LANES (VECTOR_BYTES / (int)sizeof(real))
// GCC's vector types, which may lie at any address.
typedef real vector __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(real)), may_alias));
typedef double wide_vector __attribute__((vector_size(LANES * sizeof(double)), aligned(8), may_alias));
#define AT(pointer) (*(vector *)(pointer))
#define INLINE static inline __attribute__((always_inline))

enum { FLOAT64, FLOAT32, FLOAT16, BFLOAT16, INT8, UINT8, BOOL };
enum { BINOMIAL, HUBER, POISSON };
enum { MOST_ROWS = 256 };  // in a block

// Matrix and Loss are declared again in compiled.py.
typedef struct {
    int64_t rows, columns;
    int64_t format;  // of the values
    const void *values;
    int64_t row_stride, column_stride;  // of a dense matrix
    const double *shift;                // to subtract from each dense row, or NULL
    const void *starts, *indices;       // of a sparse matrix, or NULL
    int64_t index_bytes;
} Matrix;

typedef struct {
    int64_t kind;
    const real *weights;  // NULL if all are 1
    const real *targets;  // successes, or y
    double delta;
    const real *offset;  // to add to each linear predictor, or NULL
} Loss;

// Some consecutive rows, which stay in cache between the two products.
typedef struct {
    int64_t first, count;
    real eta[MOST_ROWS];          // their linear predictors, and then their slopes
    const real *rows[MOST_ROWS];  // dense rows, each readable up to `padded(columns)`
    real *copies;                 // room for those that must be converted
} Block;

INLINE int64_t padded(int64_t count) { return (count + LANES - 1) / LANES * LANES; }
INLINE int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }

INLINE double sum_of(const real *values, int64_t count) {
    double total = 0;
#pragma omp simd reduction(+ : total)
    for (int64_t i = 0; i < count; i++) total += values[i];
    return total;
}
