/* Dense arithmetic on numbers of one double, or of two for a complex number. Strides count numbers.
 */
#ifndef QH_NUMBERS_H
#define QH_NUMBERS_H
#include <math.h>

#include "dense.h"

/* For a function that is given the kind of its numbers as a constant. */
#define INLINE static inline __attribute__((always_inline))

typedef struct {
    double re, im;
} Number;

static inline Number plus(Number a, Number b) { return (Number){a.re + b.re, a.im + b.im}; }

static inline Number times(Number a, Number b) {
    return (Number){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

/* Scaled first, so that the squares stay in range. */
static inline Number reciprocal_of(Worker *w, Number a) {
    double scale = 1 / (fabs(a.re) + fabs(a.im)), re = a.re * scale, im = a.im * scale;
    if (!(scale > 0 && scale < INFINITY)) qh_fail(w, QH_SINGULAR);
    scale /= re * re + im * im;
    return (Number){re * scale, -im * scale};
}

/* c += a b, where c is m x n. */
void qh_add_numbers_product(Worker *w, int parts, idx m, idx n, idx k, const double *a, idx lda,
                            const double *b, idx ldb, double *c, idx ldc);

/* Eliminate the first `pivots` states of a matrix with -rates beside its diagonal. A row of `rates`
 * has `size` of them and then its sum. The last rows become those of the states that remain.
 * A row of `out` gets `size` + 1 numbers: the inverse of the pivots' block, and that times the rest
 * of their rows. */
void qh_eliminate_numbers(Worker *w, int parts, idx size, idx pivots, double *rates, double *out);

#endif
