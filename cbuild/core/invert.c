/* Dense inversion by recursive Gauss-Jordan elimination with row pivoting. Unlike LAPACK's, its
 * work is all in qh_multiply, which is quick on leaves, threaded, and can be cancelled. */
#include <math.h>
#include <string.h>

#include "dense.h"

typedef struct {
    idx n;
    double *a;
    idx *pivots;
} Inversion;

static void swap(double *x, double *y) {
    double kept = *x;
    *x = *y, *y = kept;
}

static inline void eliminate_narrow(Worker *w, const Inversion *job, idx first, idx width) {
    idx n = job->n;
    double *a = job->a;
    for (idx j = first; j < first + width; j++) {
        idx best = j;
        double largest = fabs(a[j * n + j]);
        for (idx i = j + 1; i < n; i++)
            if (fabs(a[i * n + j]) > largest) largest = fabs(a[i * n + j]), best = i;
        if (!(largest > 0 && isfinite(largest))) qh_fail(w, QH_SINGULAR);
        job->pivots[j] = best;
        if (best != j)
            for (idx l = 0; l < n; l++) swap(&a[j * n + l], &a[best * n + l]);

        double reciprocal = 1 / a[j * n + j], pivot_row[LANES];
        a[j * n + j] = 1;
        for (idx l = 0; l < width; l++) pivot_row[l] = a[j * n + first + l] *= reciprocal;
        for (idx i = 0; i < n; i++) {
            if (i == j) continue;
            double *row = a + i * n, factor = row[j];
            for (idx l = 0; l < width; l++) row[first + l] -= factor * pivot_row[l];
            row[j] = -factor * reciprocal;
        }
    }
}

/* Apply the eliminations stored in columns [done, done + count) to `width` other columns. */
static void update(Worker *w, const Inversion *job, idx done, idx count, idx target, idx width) {
    Mark mark = w->top;
    idx n = job->n;
    double *rows = qh_scratch(w, count * width, sizeof *rows);
    for (idx i = 0; i < count; i++) {
        double *row = job->a + (done + i) * n + target;
        memcpy(rows + i * width, row, width * sizeof *row);
        memset(row, 0, width * sizeof *row);
    }
    qh_multiply(w, n, width, count, 1, plain(job->a + done, n), plain(rows, width), job->a + target,
                n);
    qh_release(w, mark);
}

static void eliminate(Worker *w, const Inversion *job, idx first, idx width) {
    if (width <= LANES) {
        /* A constant width unrolls. */
        if (width == LANES) eliminate_narrow(w, job, first, LANES);
        else eliminate_narrow(w, job, first, width);
        return;
    }
    qh_checkpoint(w);
    idx left = whole_lanes(width / 2), right = width - left;
    eliminate(w, job, first, left);
    update(w, job, first, left, first + left, right);
    eliminate(w, job, first + left, right);
    update(w, job, first + left, right, first, left);
}

void qh_invert(Worker *w, idx n, double *a) {
    Mark mark = w->top;
    Inversion job = {n, a, qh_scratch(w, n, sizeof(idx))};
    eliminate(w, &job, 0, n);
    for (idx j = n; j-- > 0;)
        if (job.pivots[j] != j)
            for (idx i = 0; i < n; i++) swap(&a[i * n + j], &a[i * n + job.pivots[j]]);
    if (!isfinite(qh_kernels->norm(n, n, a, n))) qh_fail(w, QH_SINGULAR);
    qh_release(w, mark);
}
