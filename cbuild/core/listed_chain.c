/* The jump chain on some of the listed states. */
#include <string.h>

#include "markov.h"
#include "runtime.h"

enum { LOOK_AHEAD = 8 };

typedef struct {
    const qh_listing *listing;
    const uint8_t *is_taken;
    int32_t anchor;
    qh_chain *chain;
    qh_members own;
    int32_t *trapped, *places;
    /* The members' moves in turn, each with the place of its target, or -1 if that is not taken. */
    int32_t *reached, *ends;
} Job;

/* Each array is found from the one before, and so is fetched somewhat later. */
static inline void look_ahead(const Job *job, const int32_t *states) {
    const qh_listing *listing = job->listing;
    int32_t far = states[3 * LOOK_AHEAD], first = listing->first[states[2 * LOOK_AHEAD]],
            near = states[LOOK_AHEAD];
    __builtin_prefetch(listing->first + far), __builtin_prefetch(listing->stop + far);
    __builtin_prefetch(listing->targets + first), __builtin_prefetch(listing->rates + first);
    for (int32_t k = listing->first[near]; k < listing->stop[near]; k++)
        __builtin_prefetch(job->places + listing->targets[k]);
}

/* In the order of a breadth-first search, which keeps neighbours close and follows the flow. */
static void gather_members(Job *job) {
    const qh_listing *listing = job->listing;
    int32_t count = 1, *reached = job->reached;
    job->own.states[0] = job->anchor, job->places[job->anchor] = job->own.distances[0] = 0;
    for (int32_t i = 0; i < count; i++) {
        int32_t state = job->own.states[i];
        job->own.rates[i] = job->own.leaving[i] = 0, job->own.restarts[i] = 0;
        for (int32_t k = listing->first[state]; k < listing->stop[state]; k++) {
            int32_t target = listing->targets[k];
            if (job->places[target] < 0 && job->is_taken[target]) {
                job->own.distances[count] = job->own.distances[i] + 1;
                job->own.states[job->places[target] = count++] = target;
            }
            int32_t place = *reached++ = job->places[target];
            if (place != i) (place < 0 ? job->own.leaving : job->own.rates)[i] += listing->rates[k];
        }
        job->ends[i] = (int32_t)(reached - job->reached);
        if (i + 3 * LOOK_AHEAD < count) look_ahead(job, job->own.states + i);
    }
    job->chain->size = count;
}

/* The place that a move of member i leads to, or -1 if it is dropped. */
static inline int32_t place_of(const Job *job, int32_t i, int32_t move) {
    return job->reached[move] == i ? -1 : job->reached[move];
}

static void list_by_target(const Job *job) {
    const qh_listing *listing = job->listing;
    qh_chain *chain = job->chain;
    int32_t *starts = memset(chain->starts, 0, (chain->size + 1) * sizeof *starts);
    for (int32_t i = 0, k = 0; i < chain->size; i++)
        for (; k < job->ends[i]; k++) starts[place_of(job, i, k) + 1]++;
    /* Each start is kept one place late, and has moved on to the next once its row is full. */
    starts[0] = 0;
    for (int32_t j = 0, total = 0; j < chain->size; j++)
        total += starts[j + 1], starts[j + 1] = total - starts[j + 1];
    for (int32_t i = 0, k = 0; i < chain->size; i++) {
        if (i + 2 * LOOK_AHEAD < chain->size) {
            __builtin_prefetch(listing->first + job->own.states[i + 2 * LOOK_AHEAD]);
            __builtin_prefetch(listing->rates + listing->first[job->own.states[i + LOOK_AHEAD]]);
        }
        const double *rate = listing->rates + listing->first[job->own.states[i]];
        for (; k < job->ends[i]; k++, rate++) {
            int32_t place = place_of(job, i, k);
            if (place < 0) continue;
            chain->sources[starts[place + 1]] = i;
            chain->chances[starts[place + 1]++] = *rate / job->own.rates[i];
        }
    }
}

/* Mark the members that lead to those in the queue from `first` on, and count all in it. */
static idx mark_returning(const qh_chain *chain, uint8_t *returns, int32_t *queue, idx first,
                          idx count) {
    for (idx i = first; i < count; i++)
        for (int32_t k = chain->starts[queue[i]]; k < chain->starts[queue[i] + 1]; k++)
            if (!returns[chain->sources[k]]) returns[queue[count++] = chain->sources[k]] = 1;
    return count;
}

/* The moves that leave from these members lead to the anchor instead, whose row is the first. */
static void add_restarts(const Job *job, idx count, const int32_t *members) {
    qh_chain *chain = job->chain;
    const qh_members *own = &job->own;
    for (idx k = chain->starts[chain->size]; k-- > 0;) {
        int32_t i = chain->sources[k + count] = chain->sources[k];
        chain->chances[k + count] = chain->chances[k];
        if (own->restarts[i])
            chain->chances[k + count] *= own->rates[i] / (own->rates[i] + own->leaving[i]);
    }
    for (idx j = 1; j <= chain->size; j++) chain->starts[j] += (int32_t)count;
    for (idx k = 0; k < count; k++) {
        int32_t i = chain->sources[k] = members[k];
        own->rates[i] += own->leaving[i], chain->chances[k] = own->leaving[i] / own->rates[i];
    }
}

static void listed_chain(Worker *w, void *argument) {
    Job *job = argument;
    idx count = job->listing->count;
    job->places = memset(qh_scratch(w, count, sizeof(int32_t)), 0xFF, count * sizeof(int32_t));
    job->reached = qh_scratch(w, job->listing->move_count, sizeof(int32_t));
    job->ends = qh_scratch(w, count, sizeof(int32_t));
    gather_members(job);
    idx size = job->chain->size;
    uint8_t *returns = memset(qh_scratch(w, size, 1), 0, size);
    int32_t *queue = qh_scratch(w, size, sizeof *queue);
    qh_checkpoint(w);
    list_by_target(job);
    queue[0] = 0, returns[0] = 1;
    idx returning = mark_returning(job->chain, returns, queue, 0, 1), restarting = 0;
    for (int32_t i = 0; i < size; i++)
        if (!returns[i] && job->own.leaving[i] > 0)
            queue[returning + restarting++] = i, returns[i] = job->own.restarts[i] = 1;
    if (restarting) add_restarts(job, restarting, queue + returning);
    mark_returning(job->chain, returns, queue, returning, returning + restarting);
    *job->trapped = -1;
    for (idx i = 0; i < size; i++)
        if (!returns[i]) *job->trapped = job->own.states[i];
}

qh_status qh_listed_chain(qh_control *control, const qh_listing *listing, const uint8_t *is_taken,
                          int32_t anchor, qh_chain *chain, qh_members *members) {
    Job job = {listing, is_taken, anchor, chain, *members, &members->trapped, NULL, NULL, NULL};
    return qh_run(control, listed_chain, &job, NULL);
}
