/* The search for listed states, the generator on them, and the steps of uniformization. */
#include "transient.h"

#include <string.h>

#include "runtime.h"

static void take_targets(const qh_listing *listing, qh_search *s, int32_t state) {
    for (int32_t k = listing->first[state]; k < listing->stop[state] && s->count < s->most; k++) {
        int32_t target = listing->targets[k];
        if (!s->is_taken[target]) s->is_taken[target] = 1, s->queue[s->count++] = target;
    }
}

void qh_search_on(const qh_listing *listing, qh_search *s) {
    while (s->count < s->most) {
        if (s->followed < s->wave_end) {
            if (listing->first[s->queue[s->followed]] < 0) return;
            take_targets(listing, s, s->queue[s->followed++]);
            continue;
        }
        bool is_idle = s->followed == s->count;
        if (is_idle && s->seeded == s->seed_count) return;
        s->wave = is_idle ? s->delays[s->seeded] : s->wave + 1;
        while (s->seeded < s->seed_count && s->delays[s->seeded] <= s->wave)
            take_targets(listing, s, s->seeds[s->seeded++]);
        s->wave_end = s->count;
    }
}

typedef struct {
    const qh_listing *listing;
    const int32_t *states;
    qh_generator *generator;
} Truncation;

static void truncate_listing(Worker *w, void *argument) {
    const Truncation *job = argument;
    const qh_listing *listing = job->listing;
    const qh_generator *g = job->generator;
    int32_t *places = qh_scratch(w, listing->count, sizeof *places);
    int32_t *next = qh_scratch(w, g->size, sizeof *next);
    memset(places, 0, listing->count * sizeof *places);
    memset(next, 0, g->size * sizeof *next);
    for (int32_t i = 1; i < g->size; i++) places[job->states[i - 1]] = i;
    for (int32_t i = 1; i < g->size; i++) {
        int32_t state = job->states[i - 1];
        for (int32_t k = listing->first[state]; k < listing->stop[state]; k++)
            next[places[listing->targets[k]]] += listing->targets[k] != state;
    }
    g->starts[0] = 0;
    for (idx j = 0; j < g->size; j++)
        g->starts[j + 1] = g->starts[j] + next[j], next[j] = g->starts[j];
    g->totals[0] = g->losses[0] = 0;
    for (int32_t i = 1; i < g->size; i++) {
        int32_t state = job->states[i - 1];
        g->totals[i] = g->losses[i] = 0;
        for (int32_t k = listing->first[state]; k < listing->stop[state]; k++) {
            int32_t j = places[listing->targets[k]];
            if (j == i) continue;
            g->sources[next[j]] = i, g->rates[next[j]++] = listing->rates[k];
            g->totals[i] += listing->rates[k];
            if (!j) g->losses[i] += listing->rates[k];
        }
    }
}

qh_status qh_truncate_listing(qh_control *control, const qh_listing *listing, const int32_t *states,
                              qh_generator *generator) {
    return qh_run(control, truncate_listing, &(Truncation){listing, states, generator}, NULL);
}

typedef struct {
    const qh_generator *generator;
    const double *stays, *limits;
    double *vectors;
    int64_t *count;
} Steps;

enum { SHORT_ROW = 4 };

static inline double inflow(const qh_generator *g, const double *from, idx j) {
    const int32_t *sources = g->sources + g->starts[j];
    const double *rates = g->rates + g->starts[j];
    double total = 0;
    idx count = g->starts[j + 1] - g->starts[j];
    for (; count > SHORT_ROW; count--) total += rates[count - 1] * from[sources[count - 1]];
    /* Most rows are so short that a loop would cost as much as its body. */
    if (count > 0) total += rates[0] * from[sources[0]];
    if (count > 1) total += rates[1] * from[sources[1]];
    if (count > 2) total += rates[2] * from[sources[2]];
    if (count > 3) total += rates[3] * from[sources[3]];
    return total;
}

static void take_steps(Worker *w, void *argument) {
    const Steps job = *(const Steps *)argument;
    const qh_generator g = *job.generator;
    for (idx step = 0; step < *job.count; step++) {
        qh_checkpoint(w);
        const double *restrict from = job.vectors + step * g.size;
        double *restrict to = job.vectors + (step + 1) * g.size;
        if (inflow(&g, from, 0) > job.limits[step]) {
            *job.count = step;
            return;
        }
        for (idx j = 0; j < g.size; j++) to[j] = job.stays[j] * from[j] + inflow(&g, from, j);
    }
}

qh_status qh_take_steps(qh_control *control, const qh_generator *generator, const double *stays,
                        const double *limits, int64_t *count, double *vectors) {
    Steps job = {generator, stays, limits, vectors, count};
    return qh_run(control, take_steps, &job, NULL);
}
