// One pass over the data: the summed loss and its gradient, from a single read of the matrix.
// Products are taken in `real`, and each block's sums are added up in double.
#include <stdlib.h>

#include "dense.h"
#include "losses.h"
#include "sparse.h"

// A block of dense rows should fit the first cache.
enum { BLOCK_BYTES = 1 << 14, LEAST_ROWS = 16 };

static int64_t block_rows(const Matrix *X) {
    if (X->starts) return 2 * LEAST_ROWS;
    if (is_by_column(X)) return MOST_ROWS;
    int64_t rows = BLOCK_BYTES / ((X->columns + 1) * sizeof(real));
    return smaller(rows / LEAST_ROWS * LEAST_ROWS + LEAST_ROWS, MOST_ROWS);
}

// Aligned to a cache line, so that threads share none.
static void *zeros(int64_t count, size_t size) {
    size_t bytes = (count * size / 64 + 1) * 64;
    void *memory = aligned_alloc(64, bytes);
    return memory ? memset(memory, 0, bytes) : NULL;
}

static double block_pass(const Matrix *X, const Loss *loss, Block *block, const real *coef, double *gradient) {
    if (X->starts) sparse_forward(X, block, coef);
    else if (is_by_column(X)) columns_forward(X, block, coef);
    else rows_forward(X, block, coef);

    double value = loss_and_slopes(loss, block);

    if (X->starts) sparse_backward(X, block, gradient);
    else if (is_by_column(X)) columns_backward(X, block, gradient);
    else rows_backward(X, block, gradient);
    return value;
}

// The sums of the rows from `first` to `end`, laid out as in `data_pass`. NULL if memory ran out.
static double *rows_pass(
    const Matrix *X, const Loss *loss, int64_t first, int64_t end, const real *coef, real intercept) {
    int64_t size = block_rows(X);
    int by_row = !X->starts && !is_by_column(X);
    Block block = {.copies = zeros(by_row * size * padded(X->columns), sizeof(real))};
    double *sums = block.copies ? zeros(padded(X->columns) + 2, sizeof(double)) : NULL;
    double total = 0, lost = 0, by_intercept = 0;
    for (block.first = first; sums && block.first < end; block.first += size) {
        block.count = smaller(size, end - block.first);
        for (int64_t i = 0; i < size; i++) block.eta[i] = intercept;
        // Kahan's sum, since a line search compares losses to their last digits.
        double term = block_pass(X, loss, &block, coef, sums) - lost;
        double sum = total + term;
        lost = (sum - total) - term;
        total = sum;
        by_intercept += sum_of(block.eta, block.count);
    }
    if (sums) {
        sums[X->columns] = by_intercept;
        sums[X->columns + 1] = total;
    }
    free(block.copies);
    return sums;
}

// `theta` has the coefficients, then the intercept. `sums` gets the gradient in those, then the loss.
// The rows are cut into `parts`, one for each thread. Returns 0 if memory ran out.
int data_pass(const Matrix *X, const Loss *loss, const double *theta, double *sums, int parts) {
    real *coef = zeros(padded(X->columns), sizeof(real));
    if (!coef) return 0;
    for (int64_t j = 0; j < X->columns; j++) coef[j] = theta[j];

    double *own[parts];
#pragma omp parallel for if (parts > 1)
    for (int part = 0; part < parts; part++) {
        int64_t first = X->rows * part / parts;
        int64_t end = X->rows * (part + 1) / parts;
        own[part] = rows_pass(X, loss, first, end, coef, theta[X->columns]);
    }
    free(coef);

    // In a fixed order, so that results repeat.
    int done = 1;
    memset(sums, 0, (X->columns + 2) * sizeof(double));
    for (int part = 0; part < parts; part++) {
        done = done && own[part];
        for (int64_t j = 0; done && j < X->columns + 2; j++) sums[j] += own[part][j];
        free(own[part]);
    }
    return done;
}
