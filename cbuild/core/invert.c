/* Dense inversion by recursive Gauss-Jordan elimination. Unlike LAPACK's, its work is all in
 * qh_multiply, which is quick on leaves, threaded, and can be cancelled.
 *
 * A general matrix has its rows exchanged. Where the row sums are given, each pivot is taken from
 * them, as Grassmann, Taksar and Heyman do: an M-matrix is then inverted without a subtraction. */
#include <math.h>
#include <string.h>

#include "dense.h"

typedef struct {
    idx n;
    double *a;
    /* NULL where the row sums are given. */
    idx *pivots;
} Inversion;

static void swap(double *x, double *y) {
    double kept = *x;
    *x = *y, *y = kept;
}

static void bring_up_largest(const Inversion *job, idx j) {
    idx n = job->n, best = j;
    double *a = job->a, largest = fabs(a[j * n + j]);
    for (idx i = j + 1; i < n; i++)
        if (fabs(a[i * n + j]) > largest) largest = fabs(a[i * n + j]), best = i;
    job->pivots[j] = best;
    if (best != j)
        for (idx l = 0; l < n; l++) swap(&a[j * n + l], &a[best * n + l]);
}

/* Here and below, sums[i] is that of row first + i over the `width` columns from `first`. */
static inline void eliminate_narrow(Worker *w, const Inversion *job, idx first, idx width,
                                    double *sums) {
    idx n = job->n;
    double *a = job->a;
    for (idx j = first; j < first + width; j++) {
        if (sums) {
            a[j * n + j] = sums[j - first];
            for (idx l = j + 1; l < first + width; l++) a[j * n + j] -= a[j * n + l];
        } else {
            bring_up_largest(job, j);
        }
        if (a[j * n + j] == 0 || !isfinite(a[j * n + j])) qh_fail(w, QH_SINGULAR);

        double reciprocal = 1 / a[j * n + j], pivot_row[LANES];
        a[j * n + j] = 1;
        for (idx l = 0; l < width; l++) pivot_row[l] = a[j * n + first + l] *= reciprocal;
        for (idx i = 0; i < n; i++) {
            if (i == j) continue;
            double *row = a + i * n, factor = row[j];
            for (idx l = 0; l < width; l++) row[first + l] -= factor * pivot_row[l];
            row[j] = -factor * reciprocal;
        }
        for (idx i = j + 1; sums && i < first + width; i++)
            sums[i - first] += a[i * n + j] * sums[j - first];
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

static void eliminate(Worker *w, const Inversion *job, idx first, idx width, double *sums) {
    if (width <= LANES) {
        /* A constant width unrolls. */
        if (width == LANES) eliminate_narrow(w, job, first, LANES, sums);
        else eliminate_narrow(w, job, first, width, sums);
        return;
    }
    qh_checkpoint(w);
    Mark mark = w->top;
    idx n = job->n, left = whole_lanes(width / 2), right = width - left, middle = first + left;
    double *left_sums = sums ? qh_scratch(w, left, sizeof *sums) : NULL;
    for (idx i = 0; sums && i < left; i++) {
        left_sums[i] = sums[i];
        for (idx j = middle; j < middle + right; j++) left_sums[i] -= job->a[(first + i) * n + j];
    }
    eliminate(w, job, first, left, left_sums);
    update(w, job, first, left, middle, right);
    if (sums)
        qh_kernels->multiply(right, 1, left, 1, plain(job->a + middle * n + first, n), sums, 1,
                             sums + left, 1);
    eliminate(w, job, middle, right, sums ? sums + left : NULL);
    update(w, job, middle, right, first, left);
    qh_release(w, mark);
}

void qh_invert(Worker *w, idx n, double *a, double *row_sums) {
    Mark mark = w->top;
    Inversion job = {n, a, row_sums ? NULL : qh_scratch(w, n, sizeof(idx))};
    eliminate(w, &job, 0, n, row_sums);
    for (idx j = n; job.pivots && j-- > 0;)
        if (job.pivots[j] != j)
            for (idx i = 0; i < n; i++) swap(&a[i * n + j], &a[i * n + job.pivots[j]]);
    if (!isfinite(qh_kernels->norm(n, n, a, n))) qh_fail(w, QH_SINGULAR);
    qh_release(w, mark);
}
