/* Elimination in a banded M-matrix as Grassmann, Taksar and Heyman do it: each pivot is a sum of
 * its row, not a difference, so tiny components keep their relative accuracy. */
#include <math.h>

#include "dense.h"

typedef struct {
    idx size, lower, upper;
    double *band, *slack;
    idx *positive;
} Elimination;

static void eliminate(Worker *w, void *argument) {
    const Elimination *job = argument;
    idx width = job->lower + job->upper + 1;
    for (idx k = 0; k < job->size; k++) {
        qh_checkpoint(w);
        double *pivot = job->band + k * width + job->lower;
        idx right = min_idx(job->upper, job->size - 1 - k);
        *pivot = job->slack[k];
        for (idx j = 1; j <= right; j++) *pivot += pivot[j];
        if (!(*pivot > 0)) return;
        *job->positive = k + 1;
        for (idx i = 1; i <= min_idx(job->lower, job->size - 1 - k); i++) {
            double *below = pivot + i * (width - 1), factor = *below / *pivot;
            if (factor == 0) continue;
            qh_kernels->add(right, factor, pivot + 1, below + 1);
            job->slack[k + i] += factor * job->slack[k];
        }
    }
}

qh_status qh_band_eliminate(qh_control *control, int64_t size, int64_t lower, int64_t upper,
                            double *band, double *slack, int64_t *positive) {
    *positive = 0;
    return qh_run(control, eliminate, &(Elimination){size, lower, upper, band, slack, positive},
                  NULL);
}

void qh_band_null_vector(int64_t size, int64_t lower, int64_t upper, const double *band,
                         double *fraction, int64_t *exponent) {
    idx width = lower + upper + 1;
    fraction[size - 1] = 1, exponent[size - 1] = 0;
    for (idx k = size - 1; k-- > 0;) {
        const double *pivot = band + k * width + lower;
        idx count = min_idx(lower, size - 1 - k), common = INT64_MIN / 2;
        for (idx i = 1; i <= count; i++)
            if (pivot[i * (width - 1)] > 0) common = max_idx(common, exponent[k + i]);
        double inflow = 0;
        for (idx i = 1; i <= count; i++)
            if (pivot[i * (width - 1)] > 0)
                inflow += pivot[i * (width - 1)] *
                          ldexp(fraction[k + i], (int)max_idx(exponent[k + i] - common, -2000));
        int above, below;
        fraction[k] = frexp(inflow, &above) / frexp(*pivot, &below);
        exponent[k] = inflow > 0 ? common + above - below : INT64_MIN / 2;
    }
}
