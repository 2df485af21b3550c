#include "aggregate.h"

#include <string.h>

#include "dense.h"

enum { MOST_CANDIDATES = 64, FREE = -1 };
enum { GROUP_SIZE = 4 };
/* A link is strong if it has this share of the largest flow. */
#define STRONG 0.4

typedef struct {
    const qh_chain *chain;
    const double *visits;
    /* The largest flow into each state. */
    double *strongest;
    int32_t *groups;
} Grouping;

static inline double flow_of(const Grouping *g, int32_t k) {
    return g->visits[g->chain->sources[k]] * g->chain->chances[k];
}

typedef struct {
    int count;
    int32_t states[MOST_CANDIDATES];
    double flows[MOST_CANDIDATES];
} Candidates;

static inline void add_candidates(const Grouping *g, int32_t member, Candidates *c) {
    for (int32_t k = g->chain->starts[member]; k < g->chain->starts[member + 1]; k++) {
        int32_t source = g->chain->sources[k];
        double flow = flow_of(g, k);
        if (g->groups[source] != FREE || flow < STRONG * g->strongest[member]) continue;
        int place = 0;
        while (place < c->count && c->states[place] != source) place++;
        if (place < c->count) c->flows[place] += flow;
        else if (place < MOST_CANDIDATES) c->states[place] = source, c->flows[c->count++] = flow;
    }
}

/* A link must be strong for the whole group or for the newcomer. Otherwise a rare state could tie
 * together two busy ones, whose ratio neither the sweeps nor the coarse chain would then mend. */
static int grow_group(const Grouping *g, int32_t member, int32_t group) {
    Candidates c;
    double strongest = 0;
    c.count = 0;
    for (int size = 1;; size++) {
        g->groups[member] = group;
        if (size == GROUP_SIZE) return size;
        strongest = larger(strongest, g->strongest[member]);
        add_candidates(g, member, &c);
        int best = -1;
        for (int i = 0; i < c.count; i++) {
            double needed =
                strongest < g->strongest[c.states[i]] ? strongest : g->strongest[c.states[i]];
            if (c.flows[i] > 0 && c.flows[i] >= STRONG * needed &&
                (best < 0 || c.flows[i] > 1.001 * c.flows[best]))
                best = i;
        }
        if (best < 0) return size;
        member = c.states[best], c.flows[best] = 0;
    }
}

static int32_t strongest_source(const Grouping *g, int32_t state) {
    int32_t best = g->chain->starts[state];
    for (int32_t k = best + 1; k < g->chain->starts[state + 1]; k++)
        if (flow_of(g, k) > flow_of(g, best)) best = k;
    return g->chain->sources[best];
}

/* From the last state, which is the rarest, so that each finds its main source still free. */
static idx find_groups(Worker *w, const qh_chain *chain, const double *visits, int32_t *groups) {
    Mark mark = w->top;
    Grouping g = {chain, visits, qh_zeros(w, chain->size), groups};
    for (idx j = 0; j < chain->size; j++) {
        groups[j] = FREE;
        for (int32_t k = chain->starts[j]; k < chain->starts[j + 1]; k++)
            g.strongest[j] = larger(g.strongest[j], flow_of(&g, k));
    }
    int32_t count = 0;
    for (int32_t j = (int32_t)chain->size; j-- > 0;) {
        if (groups[j] != FREE) continue;
        int32_t host = grow_group(&g, j, count) > 1 ? FREE : groups[strongest_source(&g, j)];
        if (host == FREE) count++;
        else groups[j] = host;
    }
    for (idx j = 0; j < chain->size; j++) groups[j] = count - 1 - groups[j];
    qh_release(w, mark);
    return count;
}

static void list_members(idx size, Coarse *c) {
    int32_t *firsts = memset(c->firsts, 0, (c->chain.size + 1) * sizeof *firsts);
    for (idx i = 0; i < size; i++) firsts[c->groups[i]]++;
    for (idx j = 0; j < c->chain.size; j++) firsts[j + 1] += firsts[j];
    for (int32_t i = (int32_t)size; i-- > 0;) c->members[--firsts[c->groups[i]]] = i;
}

static void add_flows(Worker *w, const qh_chain *fine, const double *visits, Coarse *c) {
    Mark mark = w->top;
    qh_chain *chain = &c->chain;
    int32_t *places = qh_scratch(w, chain->size, sizeof *places), count = 0;
    memset(places, 0xFF, chain->size * sizeof *places);
    for (int32_t j = 0; j < chain->size; j++) {
        int32_t start = chain->starts[j] = count;
        for (int32_t m = c->firsts[j]; m < c->firsts[j + 1]; m++)
            for (int32_t k = fine->starts[c->members[m]]; k < fine->starts[c->members[m] + 1];
                 k++) {
                int32_t source = c->groups[fine->sources[k]];
                if (source == j) continue;
                double flow = larger(visits[fine->sources[k]] * fine->chances[k], 1e-305);
                if (places[source] < start)
                    places[source] = count, chain->sources[count] = source,
                    chain->chances[count++] = 0;
                chain->chances[places[source]] += flow, c->visits[source] += flow;
            }
    }
    chain->starts[chain->size] = count;
    for (int32_t k = 0; k < count; k++) chain->chances[k] /= c->visits[chain->sources[k]];
    qh_release(w, mark);
}

Coarse qh_aggregate(Worker *w, const qh_chain *chain, const double *visits) {
    Coarse c;
    qh_checkpoint(w);
    c.groups = qh_scratch(w, chain->size, sizeof(int32_t));
    idx size = c.chain.size = find_groups(w, chain, visits, c.groups);
    c.members = qh_scratch(w, chain->size, sizeof(int32_t));
    c.firsts = qh_scratch(w, size + 1, sizeof(int32_t));
    list_members(chain->size, &c);
    c.visits = qh_zeros(w, size);
    c.chain.starts = qh_scratch(w, size + 1, sizeof(int32_t));
    c.chain.sources = qh_scratch(w, chain->starts[chain->size], sizeof(int32_t));
    c.chain.chances = qh_scratch(w, chain->starts[chain->size], sizeof(double));
    add_flows(w, chain, visits, &c);
    return c;
}

double *qh_dense_visits(Worker *w, const qh_chain *chain, const double *exits) {
    idx size = chain->size;
    double *visits = qh_scratch(w, size * size, sizeof *visits), *rates = qh_zeros(w, size * size);
    for (idx j = 0; j < size; j++)
        for (int32_t k = chain->starts[j]; k < chain->starts[j + 1]; k++)
            rates[chain->sources[k] * size + j] +=
                chain->chances[k] * (1 - exits[chain->sources[k]]);
    qh_count_visits(w, size, rates, exits, visits);
    return visits;
}
