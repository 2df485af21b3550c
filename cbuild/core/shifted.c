/* One banded M-matrix under many complex shifts, eliminated by row sums as in band.c.
 * The shifts run innermost, so the loops vectorise however narrow the band is. */
#include <math.h>
#include <string.h>

#include "dense.h"

typedef struct {
    qh_shifts shape;
    double *band, *vectors;
} Job;

/* y += a b. Each holds `count` real parts, then as many imaginary ones. */
static inline void add_product(idx count, const double *restrict a, const double *restrict b,
                               double *restrict y) {
    for (idx k = 0; k < count; k++) {
        y[k] += a[k] * b[k] - a[count + k] * b[count + k];
        y[count + k] += a[k] * b[count + k] + a[count + k] * b[k];
    }
}

/* y *= a */
static inline void multiply_by(idx count, const double *restrict a, double *restrict y) {
    for (idx k = 0; k < count; k++) {
        double real = a[k] * y[k] - a[count + k] * y[count + k];
        y[count + k] = a[k] * y[count + k] + a[count + k] * y[k];
        y[k] = real;
    }
}

static void invert(Worker *w, idx count, double *y) {
    for (idx k = 0; k < count; k++) {
        /* Scaled first, so that the squares stay in range. */
        double scale = 1 / (fabs(y[k]) + fabs(y[count + k]));
        double real = y[k] * scale, imaginary = y[count + k] * scale;
        if (!(isfinite(scale) && scale > 0)) qh_fail(w, QH_SINGULAR);
        scale /= real * real + imaginary * imaginary;
        y[k] = real * scale, y[count + k] = -imaginary * scale;
    }
}

static void eliminate(Worker *w, void *argument) {
    const Job *job = argument;
    qh_shifts s = job->shape;
    idx entry = 2 * s.count, row = (s.lower + s.upper + 1) * entry;
    for (idx k = 0; k < s.size; k++) {
        qh_checkpoint(w);
        double *pivot = job->band + k * row + s.lower * entry, *slack = job->vectors + k * entry;
        idx right = min_idx(s.upper, s.size - 1 - k);
        memcpy(pivot, slack, entry * sizeof *pivot);
        for (idx j = 1; j <= right; j++)
            for (idx l = 0; l < entry; l++) pivot[l] += pivot[j * entry + l];
        invert(w, s.count, pivot);
        for (idx i = 1; i <= min_idx(s.lower, s.size - 1 - k); i++) {
            double *below = pivot + i * (row - entry);
            multiply_by(s.count, pivot, below);
            for (idx j = 1; j <= right; j++)
                add_product(s.count, below, pivot + j * entry, below + j * entry);
            add_product(s.count, below, slack, slack + i * entry);
        }
    }
}

static void solve(Worker *w, void *argument) {
    const Job *job = argument;
    qh_shifts s = job->shape;
    idx entry = 2 * s.count, row = (s.lower + s.upper + 1) * entry;
    for (idx k = 0; k < s.size; k++) {
        const double *pivot = job->band + k * row + s.lower * entry;
        double *x = job->vectors + k * entry;
        for (idx j = 1; j <= min_idx(s.lower, k); j++)
            add_product(s.count, pivot - j * entry, x - j * entry, x);
    }
    qh_checkpoint(w);
    for (idx k = s.size; k-- > 0;) {
        const double *pivot = job->band + k * row + s.lower * entry;
        double *x = job->vectors + k * entry;
        for (idx j = 1; j <= min_idx(s.upper, s.size - 1 - k); j++)
            add_product(s.count, pivot + j * entry, x + j * entry, x);
        multiply_by(s.count, pivot, x);
    }
}

qh_status qh_shifted_eliminate(qh_control *control, qh_shifts shape, double *band, double *slack) {
    return qh_run(control, eliminate, &(Job){shape, band, slack}, NULL);
}

qh_status qh_shifted_solve(qh_control *control, qh_shifts shape, const double *band, double *x) {
    return qh_run(control, solve, &(Job){shape, (double *)band, x}, NULL);
}
