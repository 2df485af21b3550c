/* The rows of three dense blocks: whether they plainly make a chain, and its jump chain. */
#include <math.h>

#include "runtime.h"

qh_time qh_plain_time(int64_t size, const double *blocks, double tolerance) {
    bool is_discrete = true, is_continuous = true;
    for (idx i = 0; i < size; i++) {
        double total = 0, diagonal = blocks[(size + i) * size + i];
        for (idx k = 0; k < 3; k++) {
            const double *row = blocks + (k * size + i) * size;
            for (idx j = 0; j < size; j++) {
                if (row[j] < 0 && (k != 1 || j != i)) return QH_UNCLEAR;
                total += row[j];
            }
        }
        /* Half of the tolerance, so that the order of the additions cannot matter. */
        is_discrete &= diagonal >= 0 && fabs(total - 1) <= tolerance / 2;
        is_continuous &=
            diagonal < 0 && isfinite(total) && fabs(total) <= -diagonal * tolerance / 2;
    }
    return is_discrete ? QH_DISCRETE : is_continuous ? QH_CONTINUOUS : QH_UNCLEAR;
}

/* In four parts, which is quicker and rounds less. */
static double sum_of(idx n, const double *x) {
    double parts[4] = {0};
    idx j = 0;
    for (; j + 4 <= n; j += 4)
        for (int l = 0; l < 4; l++) parts[l] += x[j + l];
    for (; j < n; j++) parts[0] += x[j];
    return (parts[0] + parts[2]) + (parts[1] + parts[3]);
}

int64_t qh_jump_chain(int64_t size, double *blocks, const double *defect, double *vectors) {
    idx slowest = 0;
    double *rates = vectors + 3 * size;
    for (idx i = 0; i < size; i++) {
        double *down = blocks + i * size, *local = down + size * size, *up = local + size * size;
        local[i] = 0;
        double falls = sum_of(size, down), rises = sum_of(size, up);
        double rate = sum_of(size, local) + (falls + rises + defect[i]);
        bool moves = rate > 0;
        rates[i] = rate = moves ? rate : 1;
        double scale = 1 / rate;
        for (idx j = 0; j < size; j++) down[j] *= scale, local[j] *= scale, up[j] *= scale;
        local[i] = moves ? -1 : 0;
        vectors[i] = falls / rate, vectors[size + i] = rises / rate;
        vectors[2 * size + i] = defect[i] / rate;
        if (rate < rates[slowest]) slowest = i;
    }
    return slowest;
}
