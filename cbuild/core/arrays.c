/* Products and inverses of plain arrays, for models too small to repay a tree. */
#include <math.h>
#include <string.h>

#include "dense.h"

typedef struct {
    idx m, n, k;
    const double *a, *b;
    double *out;
} Job;

static void add_product(Worker *w, void *argument) {
    const Job *job = argument;
    qh_multiply(w, job->m, job->n, job->k, 1, plain(job->a, job->k), plain(job->b, job->n),
                job->out, job->n);
    if (!isfinite(qh_kernels->norm(job->m, job->n, job->out, job->n))) qh_fail(w, QH_NOT_FINITE);
}

qh_status qh_add_product(qh_control *control, int64_t m, int64_t n, int64_t k, const double *a,
                         const double *b, double *out) {
    return qh_run(control, add_product, &(Job){m, n, k, a, b, out}, NULL);
}

void qh_count_visits(Worker *w, idx n, const double *rates, const double *exits, double *out) {
    Mark mark = w->top;
    double *sums = memcpy(qh_scratch(w, n, sizeof *sums), exits, n * sizeof *sums);
    for (idx i = 0; i < n * n; i++) out[i] = -rates[i];
    qh_invert(w, n, out, sums);
    qh_release(w, mark);
}

static void visits(Worker *w, void *argument) {
    const Job *job = argument;
    qh_count_visits(w, job->n, job->a, job->b, job->out);
}

qh_status qh_visits(qh_control *control, int64_t size, const double *rates, const double *exits,
                    double *out) {
    return qh_run(control, visits, &(Job){size, size, size, rates, exits, out}, NULL);
}
