/* The table of states and moves, and the search that decides which of them to list. */
#include <math.h>

#include "markov.h"

static inline int32_t *first_slot(const qh_listing *listing, int64_t level, int32_t phase) {
    uint64_t hash = ((uint64_t)level * 0xD6E8FEB86659FD93u + (uint64_t)phase) * 0x9E3779B97F4A7C15u;
    return listing->slots + ((hash ^ hash >> 29) * 0xBF58476D1CE4E5B9u >> 32 & listing->mask);
}

static inline int32_t *next_slot(const qh_listing *listing, int32_t *slot) {
    return slot == listing->slots + listing->mask ? listing->slots : slot + 1;
}

enum { LOOK_AHEAD = 16 };

void qh_rehash(qh_listing *listing, int32_t *slots, int64_t mask) {
    const int64_t *levels = listing->levels;
    listing->slots = slots, listing->mask = mask;
    for (int32_t i = 0; i < listing->count; i++) {
        int64_t ahead = i + LOOK_AHEAD < listing->count ? i + LOOK_AHEAD : i;
        __builtin_prefetch(first_slot(listing, levels[ahead], listing->phases[ahead]));
        int32_t *slot = first_slot(listing, levels[i], listing->phases[i]);
        while (*slot >= 0) slot = next_slot(listing, slot);
        *slot = i;
    }
}

static inline int32_t find(qh_listing *listing, int64_t level, int32_t phase) {
    int32_t *slot = first_slot(listing, level, phase);
    for (; *slot >= 0; slot = next_slot(listing, slot))
        if (listing->phases[*slot] == phase && listing->levels[*slot] == level) return *slot;
    int32_t state = *slot = (int32_t)listing->count++;
    listing->levels[state] = level, listing->phases[state] = phase;
    listing->first[state] = listing->stop[state] = -1;
    return state;
}

void qh_find_states(qh_listing *listing, int64_t count, const int64_t *levels,
                    const int32_t *phases, int32_t *states) {
    for (int64_t i = 0; i < count; i++) states[i] = find(listing, levels[i], phases[i]);
}

void qh_record_moves(qh_listing *listing, int64_t count, const int32_t *states, int64_t move_count,
                     const qh_move *moves) {
    int32_t *stop = listing->stop;
    for (int64_t i = 0; i < count; i++) stop[states[i]] = 0;
    for (int64_t k = 0; k < move_count; k++) stop[states[moves[k].source]]++;
    for (int64_t i = 0; i < count; i++) {
        listing->first[states[i]] = (int32_t)listing->move_count;
        listing->move_count += stop[states[i]];
        stop[states[i]] = listing->first[states[i]];
    }
    for (int64_t k = 0; k < move_count; k++) {
        const qh_move *ahead = moves + (k + LOOK_AHEAD < move_count ? k + LOOK_AHEAD : k);
        __builtin_prefetch(first_slot(listing, listing->levels[states[ahead->source]] + ahead->step,
                                      ahead->target));
        int32_t source = states[moves[k].source], place = stop[source]++;
        listing->targets[place] =
            find(listing, listing->levels[source] + moves[k].step, moves[k].target);
        listing->names[place] = moves[k].name, listing->rates[place] = moves[k].rate;
    }
}

static float forecast(const qh_listing *listing, const qh_flood *flood, int32_t from, int32_t to) {
    int32_t before = listing->phases[from], after = listing->phases[to];
    double change = flood->of_phases ? flood->of_phases[after] - flood->of_phases[before] : NAN;
    if (isnan(change))
        change = flood->of_counters[after] - flood->of_counters[before] + flood->per_move;
    change += flood->per_level * (double)(listing->levels[to] - listing->levels[from]);
    return (float)fmin(flood->scores[from] + change, 0);
}

void qh_follow(const qh_listing *listing, qh_flood *flood) {
    for (; flood->followed < flood->taken_count; flood->followed++) {
        int32_t state = flood->taken[flood->followed];
        if (listing->first[state] < 0) return;
        if (flood->taken_count >= flood->most) flood->threshold = INFINITY;
        float score = flood->scores[state];
        for (int32_t k = listing->first[state]; k < listing->stop[state]; k++) {
            int32_t target = listing->targets[k];
            if (flood->is_taken[target]) continue;
            if (isnan(flood->scores[target]))
                flood->scores[target] = forecast(listing, flood, state, target);
            if (score >= flood->threshold) {
                flood->is_taken[target] = 1, flood->taken[flood->taken_count++] = target;
                continue;
            }
            if (isnan(flood->claims[target])) flood->waiting[flood->waiting_count++] = target;
            if (!(flood->claims[target] >= score)) flood->claims[target] = score;
        }
    }
}
