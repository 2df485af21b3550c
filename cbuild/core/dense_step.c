/* A whole step of cyclic reduction on a recurrent chain, in dense arrays and with no subtraction.
 *
 * Halfway through, all that hat still lacks is the chance of rising twice, `rises`, times the law
 * of the phase in which a long fall ends. That law is a mixture of the rows of S down, so their
 * least and largest entries bound each entry that is missing. */
#include <string.h>

#include "dense.h"

typedef struct {
    idx n;
    double *down, *local, *up, *hat, tolerance;
    qh_step *outcome;
} Step;

/* Subnormal numbers are flushed, so smaller entries have no digits to settle. */
static const double NEGLIGIBLE = 1e-290;

static double *row_sums(Worker *w, idx n, const double *a, const double *ones) {
    double *sums = qh_zeros(w, n);
    qh_kernels->weigh_rows(n, n, a, n, ones, sums);
    return sums;
}

static double *product(Worker *w, idx n, const double *a, const double *x) {
    double *y = qh_zeros(w, n);
    qh_multiply(w, n, 1, n, 1, plain(a, n), plain(x, 1), y, 1);
    return y;
}

/* If every entry of hat is then right to the tolerance, let all further rises fall alike. */
static bool land(Worker *w, const Step *s, const double *legs, const double *rises,
                 const double *ones) {
    idx n = s->n;
    double *sums = row_sums(w, n, legs, ones), *most = qh_zeros(w, 3 * n), total = 0;
    double *least = most + n, *law = least + n;
    memcpy(least, ones, n * sizeof *least);
    for (idx i = 0; i < n; i++) {
        if (!(sums[i] > 0)) continue;
        double scale = 1 / sums[i];
        for (idx j = 0; j < n; j++) {
            double chance = scale * legs[i * n + j];
            most[j] = larger(most[j], chance);
            least[j] = chance < least[j] ? chance : least[j];
            law[j] += legs[i * n + j];
        }
        total += sums[i];
    }
    if (!(total > 0)) return false;
    for (idx i = 0; i < n; i++)
        for (idx j = 0; j < n; j++) {
            double known = s->hat[i * n + j] + rises[i] * least[j];
            if (i != j && !(rises[i] * (most[j] - least[j]) <= s->tolerance * known + NEGLIGIBLE))
                return false;
        }
    for (idx i = 0; i < n; i++) qh_kernels->add(n, rises[i] / total, law, s->hat + i * n);
    return true;
}

static void step(Worker *w, void *argument) {
    const Step *s = argument;
    idx n = s->n;
    double *ones = qh_scratch(w, n, sizeof *ones), *exits = qh_scratch(w, n, sizeof *exits);
    for (idx i = 0; i < n; i++) ones[i] = 1;
    double *down_sums = row_sums(w, n, s->down, ones), *up_sums = row_sums(w, n, s->up, ones);
    for (idx i = 0; i < n; i++) exits[i] = down_sums[i] + up_sums[i];
    double *stay = qh_scratch(w, n * n, sizeof *stay);
    qh_count_visits(w, n, s->local, exits, stay);

    double *falls = product(w, n, s->down, product(w, n, stay, down_sums));
    double *rises = product(w, n, s->up, product(w, n, stay, up_sums));
    double *below = qh_zeros(w, n * n), *change = qh_zeros(w, n * n);
    qh_multiply_square(w, n, 1, stay, s->down, below);
    qh_multiply_square(w, n, 1, s->up, below, change);
    qh_kernels->add(n * n, 1, change, s->hat);
    *s->outcome = (qh_step){qh_kernels->norm(n, 1, falls, 1), qh_kernels->norm(n, 1, rises, 1),
                            land(w, s, below, rises, ones)};
    if (s->outcome->landed) return;

    qh_kernels->add(n * n, 1, change, s->local);
    double *above = memset(change, 0, n * n * sizeof *above);
    qh_multiply_square(w, n, 1, stay, s->up, above);
    qh_multiply_square(w, n, 1, s->down, above, s->local);
    double *blocks[2] = {s->down, s->up}, *ratios[2] = {below, above}, *old = stay;
    for (int k = 0; k < 2; k++) {
        memcpy(old, blocks[k], n * n * sizeof *old);
        memset(blocks[k], 0, n * n * sizeof *old);
        qh_multiply_square(w, n, 1, old, ratios[k], blocks[k]);
    }
}

qh_status qh_dense_step(qh_control *control, int64_t size, double *blocks, double tolerance,
                        qh_step *outcome) {
    idx area = size * size;
    Step s = {size,      blocks, blocks + area, blocks + 2 * area, blocks + 3 * area,
              tolerance, outcome};
    return qh_run(control, step, &s, NULL);
}
