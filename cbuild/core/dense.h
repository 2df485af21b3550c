/* Dense arithmetic on row-major arrays. `ld` is the distance from one row to the next. */
#ifndef QH_DENSE_H
#define QH_DENSE_H
#include "runtime.h"

enum { LANES = 4, VECTOR_UNIT = 8 };

static inline idx whole_lanes(idx n) { return (n + LANES - 1) / LANES * LANES; }

/* A matrix to be read: entry (i, j) is at[i * row_step + j * col_step]. One step is 1. */
typedef struct {
    const double *at;
    idx row_step, col_step;
} Operand;

static inline Operand plain(const double *a, idx ld) { return (Operand){a, ld, 1}; }
static inline Operand transposed(const double *a, idx ld) { return (Operand){a, 1, ld}; }

/* The inner loops, compiled once for each instruction set. */
typedef struct {
    /* BLAS is the faster when all three dimensions of a product reach this. */
    idx blas_from;
    /* c += alpha a b, where c is m x n */
    void (*multiply)(idx m, idx n, idx k, double alpha, Operand a, const double *b, idx ldb,
                     double *c, idx ldc);
    /* out = a^T, where a is m x n */
    void (*transpose)(idx m, idx n, const double *a, idx lda, double *out, idx ldout);
    /* y += alpha x */
    void (*add)(idx n, double alpha, const double *x, double *y);
    /* The largest row sum of |a|; infinity if a is not finite. */
    double (*norm)(idx m, idx n, const double *a, idx ld);
    /* out = the sums, or the maxima, of the columns of |a| */
    void (*column_sizes)(idx m, idx n, const double *a, idx ld, bool maxima, double *out);
    /* out += |a| weights */
    void (*weigh_rows)(idx m, idx n, const double *a, idx ld, const double *weights, double *out);
    /* a *= factor, with its squared row and column norms; n is whole lanes */
    void (*scale_and_measure)(idx m, idx n, double *a, double factor, double *rows, double *cols);
    /* weights = q^T a, a -= q weights, and the squared column norms anew; n is whole lanes.
     * A group of columns whose squared norms are all at most `settled` is left alone. */
    void (*deflate)(idx m, idx n, double *a, idx ld, const double *q, double settled,
                    double *weights, double *norms);
    /* The same for `count` vectors that follow one another; m is a multiple of VECTOR_UNIT. */
    void (*deflate_vectors)(idx count, idx m, double *a, const double *q, double *norms);
    /* Take `count` such orthonormal vectors out of x, and return its squared norm. */
    double (*orthogonalize)(idx count, idx m, const double *basis, double *x);
    /* n values of mean 0 and variance 1, the same in every call; n is whole lanes */
    void (*noise)(idx n, double *out);
    /* out += x a, all complex, where a is m x n and may be in single precision */
    void (*add_complex_rows)(idx m, idx n, const double *x, const void *a, bool is_single,
                             double *out);
    const struct ResolventKernels *resolvent;
} Kernels;

extern const Kernels qh_portable_kernels, qh_avx2_kernels, qh_avx512_kernels, *qh_kernels;

/* c += alpha a b, where c is m x n. */
void qh_multiply(Worker *w, idx m, idx n, idx k, double alpha, Operand a, Operand b, double *c,
                 idx ldc);

/* The same for n x n arrays, without the rows and columns that take no part. */
void qh_multiply_square(Worker *w, idx n, double alpha, const double *a, const double *b,
                        double *c);

/* Invert an n x n array in place. Its row sums, if not NULL, replace its diagonal; they are
 * overwritten. */
void qh_invert(Worker *w, idx n, double *a, double *row_sums);

/* As qh_visits. */
void qh_count_visits(Worker *w, idx n, const double *rates, const double *exits, double *out);

#endif
