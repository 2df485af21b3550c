/* Dense products: the choice between BLAS and our kernels, and their division into tasks. */
#include <string.h>

#include "dense.h"

typedef void Dgemm(const char *, const char *, const int *, const int *, const int *,
                   const double *, const double *, const int *, const double *, const int *,
                   const double *, double *, const int *);

static Dgemm *dgemm;
const Kernels *qh_kernels = &qh_portable_kernels;

int qh_initialize(void *routine, int widest) {
    qh_prepare_allocator();
    memcpy(&dgemm, &routine, sizeof dgemm);
    qh_kernels = &qh_portable_kernels;
#if defined(__x86_64__)
    if (widest < QH_AVX2 || !__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma"))
        return QH_PORTABLE;
    bool has_avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
                      __builtin_cpu_supports("avx512dq");
    qh_kernels = widest >= QH_AVX512 && has_avx512 ? &qh_avx512_kernels : &qh_avx2_kernels;
    return qh_kernels == &qh_avx512_kernels ? QH_AVX512 : QH_AVX2;
#else
    (void)widest;
    return QH_PORTABLE;
#endif
}

typedef struct {
    idx m, n, k;
    double alpha;
    Operand a, b;
    double *c;
    idx ldc;
} Product;

/* BLAS is column-major, so it computes c^T += b^T a^T. */
static void call_blas(const Product *p) {
    bool plain_a = p->a.col_step == 1, plain_b = p->b.col_step == 1;
    int m = (int)p->m, n = (int)p->n, k = (int)p->k, ldc = (int)p->ldc;
    int lda = (int)(plain_a ? p->a.row_step : p->a.col_step);
    int ldb = (int)(plain_b ? p->b.row_step : p->b.col_step);
    const double one = 1;
    dgemm(plain_b ? "N" : "T", plain_a ? "N" : "T", &n, &m, &k, &p->alpha, p->b.at, &ldb, p->a.at,
          &lda, &one, p->c, &ldc);
}

static inline void multiply_piece(Worker *w, const Product *p) {
    idx least = min_idx(p->m, min_idx(p->n, p->k)), volume = p->m * p->n * p->k;
    /* Its copies also pay on a thinner product, once the operands outgrow the cache. */
    if (least >= qh_kernels->blas_from || (least >= 20 && volume / least > 1 << 15)) {
        call_blas(p);
    } else if (p->b.col_step == 1) {
        qh_kernels->multiply(p->m, p->n, p->k, p->alpha, p->a, p->b.at, p->b.row_step, p->c,
                             p->ldc);
    } else {
        Mark mark = w->top;
        idx ld = whole_lanes(p->n);
        double *b = qh_scratch(w, p->k * ld, sizeof *b);
        qh_kernels->transpose(p->n, p->k, p->b.at, p->b.col_step, b, ld);
        qh_kernels->multiply(p->m, p->n, p->k, p->alpha, p->a, b, ld, p->c, p->ldc);
        qh_release(w, mark);
    }
}

static Task multiply_large;

/* The cuts depend on the shape alone, so the bits do not depend on the number of workers. */
static void halve(Worker *w, const Product *p) {
    Product first = *p, second = *p;
    if (p->m >= p->n) {
        first.m = whole_lanes(p->m / 2);
        second.m -= first.m;
        second.a.at += first.m * p->a.row_step;
        second.c += first.m * p->ldc;
    } else {
        first.n = whole_lanes(p->n / 2);
        second.n -= first.n;
        second.b.at += first.n * p->b.col_step;
        second.c += first.n;
    }
    qh_both(w, true, multiply_large, &first, multiply_large, &second);
}

static void multiply_large(Worker *w, void *argument) {
    enum { MAX_AREA = 640 * 640 };
    const Product *p = argument;
    qh_checkpoint(w);
    if (p->m * p->n > MAX_AREA) halve(w, p);
    else multiply_piece(w, p);
}

void qh_multiply(Worker *w, idx m, idx n, idx k, double alpha, Operand a, Operand b, double *c,
                 idx ldc) {
    const double worth_two_tasks = 6e6;
    if (m <= 0 || n <= 0 || k <= 0) return;
    w->operations += 2 * m * n * k;
    Product p = {m, n, k, alpha, a, b, c, ldc};
    if (max_idx(m, n) >= 192 && (double)m * (double)n * (double)k > worth_two_tasks) halve(w, &p);
    else multiply_piece(w, &p);
}
