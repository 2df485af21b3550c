/* Multilevel aggregation as Horton and Leutenegger have it: a group is corrected by a factor. */
#include <math.h>
#include <string.h>

#include "aggregate.h"

static inline void balance_state(const qh_chain *chain, idx j, double *visits) {
    double inflow = 0;
    for (int32_t k = chain->starts[j]; k < chain->starts[j + 1]; k++)
        inflow += visits[chain->sources[k]] * chain->chances[k];
    visits[j] = inflow;
}

static void normalize(idx size, double *visits) {
    double largest = 1e-300;
    for (idx j = 0; j < size; j++) largest = larger(largest, visits[j]);
    for (idx j = 0; j < size; j++) visits[j] = larger(visits[j] / largest, FEWEST_VISITS);
}

static void sweep(const qh_chain *chain, double *visits) {
    for (idx j = 0; j < chain->size; j++) balance_state(chain, j, visits);
    for (idx j = chain->size; j-- > 0;) balance_state(chain, j, visits);
    normalize(chain->size, visits);
}

/* With so faint a leak, the visits from any state are in proportion to the stationary ones. */
static void solve_densely(Worker *w, const qh_chain *chain, double *visits) {
    double *exits = qh_scratch(w, chain->size, sizeof *exits);
    idx likeliest = 0;
    for (idx j = 0; j < chain->size; j++) {
        exits[j] = 1e-280;
        if (visits[j] > visits[likeliest]) likeliest = j;
    }
    const double *row = qh_dense_visits(w, chain, exits) + likeliest * chain->size;
    normalize(chain->size, memcpy(visits, row, chain->size * sizeof *row));
}

static void relax(Worker *w, const qh_chain *chain, double *visits) {
    Mark mark = w->top;
    if (chain->size <= COARSEST) {
        solve_densely(w, chain, visits);
    } else {
        sweep(chain, visits);
        Coarse c = qh_aggregate(w, chain, visits);
        double *factors = qh_scratch(w, c.chain.size, sizeof *factors);
        if (c.chain.size > 1) {
            relax(w, &c.chain, memcpy(factors, c.visits, c.chain.size * sizeof *factors));
            for (idx j = 0; j < c.chain.size; j++) factors[j] /= c.visits[j];
            for (idx i = 0; i < chain->size; i++) visits[i] *= factors[c.groups[i]];
        }
        sweep(chain, visits);
    }
    qh_release(w, mark);
}

typedef struct {
    const qh_chain *chain;
    double *visits;
} Job;

static void relax_all(Worker *w, void *argument) {
    const Job *job = argument;
    relax(w, job->chain, job->visits);
}

qh_status qh_relax(qh_control *control, const qh_chain *chain, double *visits) {
    return qh_run(control, relax_all, &(Job){chain, visits}, NULL);
}

void qh_mean_changes(const qh_chain *chain, const double *visits, const double *values,
                     double *out) {
    for (idx j = 0; j < chain->size; j++) {
        double total = 0;
        for (int32_t k = chain->starts[j]; k < chain->starts[j + 1]; k++) {
            int32_t i = chain->sources[k];
            total += visits[i] * chain->chances[k] / visits[j] * fabs(values[i] - values[j]);
        }
        out[j] = total;
    }
}
