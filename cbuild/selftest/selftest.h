/* A test of the core that needs neither Python nor BLAS, so that it runs on any target. */
#ifndef QH_SELFTEST_H
#define QH_SELFTEST_H
#include "runtime.h"

#define CHECK(condition) record(condition, #condition, __FILE__, __LINE__)
/* For a step without which the test cannot go on. */
#define SUCCEEDS(call) (CHECK((call) == QH_OK) ? (void)0 : give_up())

bool record(bool passed, const char *what, const char *file, int line);
_Noreturn void give_up(void);

void test_algebra(void);
void test_bands(void);
void test_chains(void);
void test_threads(void);
void test_failures(void);

/* Plain row-major algebra, which shares no code with the core. Arrays last until free_arrays. */
double *zeros(idx count);
double *uniform(idx count);
double *copy_of(idx count, const double *a);
void free_arrays(void);

/* Diagonally dominant, not symmetric, and of low numerical rank off the diagonal. */
double *smooth_matrix(idx n, double skew);
double *transpose_of(idx n, const double *a);
/* a is n x n, and b is n x width. */
double *product_of(idx n, idx width, const double *a, const double *b);
/* The largest difference over the largest entry of `expected`; infinity for a NaN. */
double relative_error(idx count, const double *actual, const double *expected);

void plain_dgemm(const char *transa, const char *transb, const int *m, const int *n, const int *k,
                 const double *alpha, const double *a, const int *lda, const double *b,
                 const int *ldb, const double *beta, double *c, const int *ldc);

/* Between such arrays and the core. */
qh_matrix *compressed(idx n, idx leaf_size, const double *a);
double *expanded(idx n, const qh_matrix *a);

#define EPS 1e-14

#endif
