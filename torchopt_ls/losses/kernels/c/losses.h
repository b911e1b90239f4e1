// The library's row losses, for a vector of rows at a time. Each gives their losses, and sets their slopes.
#pragma once
#include <float.h>
#include <math.h>
#include <string.h>

#include "pass.h"

#define SINGLE (sizeof(real) == 4)
// The integers of a vector's width, which is what a comparison gives: -1 where it holds, and else 0.
typedef __typeof__((vector){0} < (vector){0}) integers;

INLINE vector where(integers holds, vector a, vector b) {
    return (vector)((holds & (integers)a) | (~holds & (integers)b));
}

// exp(x) - 1, for x up to ln(2) / 2 in size.
INLINE vector expm1_of_small(vector x) {
    static const real inverse_factorials[] = {
        1.0, 1.0, 1.0 / 2, 1.0 / 6, 1.0 / 24, 1.0 / 120, 1.0 / 720, 1.0 / 5040, 1.0 / 40320,
        1.0 / 362880, 1.0 / 3628800, 1.0 / 39916800, 1.0 / 479001600, 1.0 / 6227020800};
    vector series = {0};
#pragma GCC unroll 13
    for (int k = SINGLE ? 7 : 13; k >= 1; k--) series = series * x + inverse_factorials[k];
    return series * x;
}

// exp(x) for x <= 0, as a power of 2 times a series. It gives 0 for subnormal numbers, which are slow.
INLINE vector exp_of_negative(vector x) {
    // ln 2 in two parts. The first has few bits, so its products with small integers are exact.
    const real ln2_high = 0.693359375, ln2_low = -2.1219444005469058277e-4;
    // Adding this rounds to an integer, and leaves that plus the exponent's bias in the lowest bits.
    const real rounder = SINGLE ? 0x1.8p23 + 127 : 0x1.8p52 + 1023;
    vector rounded = x * (real)M_LOG2E + rounder;
    vector exponent = rounded - rounder;
    vector rest = x - exponent * ln2_high - exponent * ln2_low;
    vector series = expm1_of_small(rest) + 1;
    vector power = (vector)((integers)rounded << (SINGLE ? 23 : 52));
    return where(x < (real)(SINGLE ? -80 : -700), (vector){0}, series * power);
}

// log(1 + x) for x from 0 to 1, as 2 atanh(x / (2 + x)).
INLINE vector log1p_of_fraction(vector x) {
    vector ratio = x / (2 + x);
    vector series = {0};
#pragma GCC unroll 17
    for (int k = SINGLE ? 7 : 16; k >= 0; k--) series = series * (ratio * ratio) + (real)1 / (2 * k + 1);
    return 2 * ratio * series;
}

// log(x) for a positive, normal x, from its exponent and its fraction.
INLINE vector log_of_normal(vector x) {
    integers one = (integers)((vector){0} + 1);
    integers exponent = ((integers)x - one) >> (SINGLE ? 23 : 52);
    vector significand = (vector)(((integers)x & ((1LL << (SINGLE ? 23 : 52)) - 1)) | one);
    return __builtin_convertvector(exponent, vector) * (real)M_LN2 + log1p_of_fraction(significand - 1);
}

INLINE vector binomial(vector eta, vector trials, vector successes, real *slopes) {
    // Each row is mirrored so that its likelier outcome is a success. Then nothing cancels.
    integers mirrored = eta < 0;
    vector margin = where(mirrored, -eta, eta);
    vector failures = where(mirrored, successes, trials - successes);
    vector odds = exp_of_negative(-margin);
    vector slope = failures - trials * odds / (1 + odds);
    AT(slopes) = where(mirrored, -slope, slope);
    return trials * log1p_of_fraction(odds) + failures * margin;
}

// An infinite delta gives least squares.
INLINE vector huber(vector eta, vector weights, vector y, real delta, real *slopes) {
    vector error = eta - y;
    vector limit = (vector){0} + delta;
    vector clipped = where(error > limit, limit, where(error < -limit, -limit, error));
    AT(slopes) = weights * clipped;
    return weights * clipped * (error - clipped / 2);
}

INLINE vector poisson(vector eta, vector weights, vector y, real *slopes) {
    // In terms of log(mu / y) nothing cancels, however large the counts are.
    integers events = y >= (real)(SINGLE ? FLT_MIN : DBL_MIN);
    vector excess = where(events, eta - log_of_normal(y), eta);
    excess = where(weights == 0, (vector){0}, excess);  // a row of no weight must not overflow
    vector size = where(excess < 0, -excess, excess);
    vector decay = exp_of_negative(-size);
    vector ratio = where(excess < 0, decay, 1 / decay);
    vector rise = where(size < (real)(M_LN2 / 2), expm1_of_small(excess), ratio - 1);
    vector slope = where(events, y * rise, ratio);
    AT(slopes) = weights * slope;
    return weights * (slope - y * excess);
}

// Returns the block's loss, and replaces its linear predictors by slopes.
static double loss_and_slopes(const Loss *loss, Block *block) {
    real weights[MOST_ROWS], targets[MOST_ROWS], losses[MOST_ROWS];
    for (int64_t i = 0; i < block->count; i++) {
        weights[i] = loss->weights ? loss->weights[block->first + i] : 1;
        targets[i] = loss->targets[block->first + i];
    }
    for (int64_t i = 0; loss->offset && i < block->count; i++) block->eta[i] += loss->offset[block->first + i];
    for (int64_t i = block->count; i % LANES; i++) weights[i] = targets[i] = 0;
    for (int64_t i = 0; i < block->count; i += LANES) {
        real *eta = block->eta + i;
        if (loss->kind == BINOMIAL) AT(losses + i) = binomial(AT(eta), AT(weights + i), AT(targets + i), eta);
        else if (loss->kind == POISSON) AT(losses + i) = poisson(AT(eta), AT(weights + i), AT(targets + i), eta);
        else AT(losses + i) = huber(AT(eta), AT(weights + i), AT(targets + i), loss->delta, eta);
    }
    return sum_of(losses, block->count);
}
