/* Dense arithmetic on numbers of one double, or of two for a complex number. Strides count numbers.
 */
#ifndef QH_NUMBERS_H
#define QH_NUMBERS_H
#include "dense.h"

/* c += a b, where c is m x n. */
void qh_add_numbers_product(Worker *w, int parts, idx m, idx n, idx k, const double *a, idx lda,
                            const double *b, idx ldb, double *c, idx ldc);

/* Eliminate the first `pivots` states of a matrix with -rates beside its diagonal. A row of `rates`
 * has `size` of them and then its sum. The last rows become those of the states that remain.
 * A row of `out` gets `size` + 1 numbers: the inverse of the pivots' block, and that times the rest
 * of their rows. */
void qh_eliminate_numbers(Worker *w, int parts, idx size, idx pivots, double *rates, double *out);

#endif
