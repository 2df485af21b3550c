/* The states that a rule reaches, and their moves. It knows nothing of Python.
 *
 * Phases are numbers. The levels from `first` to `last` are alike, and are folded into one: there
 * a state stands for its phase at all of them, and keeps the level at which it was first seen. */
#ifndef QS_TABLE_H
#define QS_TABLE_H
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef enum {
    QS_OK,
    QS_NO_MEMORY,
    QS_TOO_MANY_PHASES,
    QS_TOO_HIGH,
    QS_TOO_MANY_STATES,
    QS_TOO_MANY_MOVES,
    QS_TOO_FAR
} qs_status;

typedef struct {
    int64_t phases, levels, states, moves, jump;
} qs_limits;

enum { QS_NONE = -1, QS_FOLLOWED = -2, QS_NOT_REACHED = -3 };

/* `folded` is the level with all folded ones counted as one. `next` is the state that waits behind
 * this one, or QS_FOLLOWED once its moves are known. */
typedef struct {
    int64_t level, folded;
    int32_t phase, next;
} qs_state;

/* `name` is a number, or QS_NONE. */
typedef struct {
    int32_t source, step, target, name;
    double rate;
} qs_move;

typedef struct {
    char *items;
    int64_t count, room;
} qs_list;

typedef struct {
    int64_t first, last, dimension;
    qs_limits limits;
    /* The moves in `probed` add no state, and have a phase as their target. */
    qs_list states, levels, moves, probed;
    /* No state waits below this level, counted as folded. */
    int64_t lowest;
    /* For phases that are `dimension` integers: those of each, and a hash table of them. */
    qs_list coordinates;
    int32_t *numbers;
    int64_t number_mask;
} qs_table;

static inline qs_state *qs_state_at(const qs_table *table, int64_t index) {
    return (qs_state *)table->states.items + index;
}

/* For a new array: the faults of small pages would take a fifth of all the time. */
void qs_prefer_huge_pages(void *items, size_t size);

void qs_destroy(qs_table *table);

/* The level at which the rule is asked about a state. */
int64_t qs_level_of(const qs_table *table, int32_t state);

/* The number of the phase with these coordinates, which may be new. */
qs_status qs_number(qs_table *table, const int64_t *coordinates, int32_t *phase);

/* Bring up to QS_FETCHED phases into the cache at once, which is quicker than one by one. */
enum { QS_FETCHED = 16 };
void qs_fetch_numbers(const qs_table *table, int count, const int64_t *coordinates);

/* Find a state, or add it to those that wait. */
qs_status qs_reach(qs_table *table, int64_t level, int32_t phase, int32_t *state);

/* One of the lowest waiting states up to this level, now marked as followed; or QS_NONE. */
int32_t qs_take(qs_table *table, int64_t top);

/* The move has a phase as its target. A source that is probed is any number, and not a state. */
qs_status qs_record(qs_table *table, qs_move move, bool is_probed);

/* A move without a rate, from a folded state to one outside the fold. It counts for the classes. */
qs_status qs_link(qs_table *table, int32_t source, int32_t target);

/* List the states by level and then by places[phase], and the moves by their sources in that order.
 *
 * Those of state order[i] begin at starts[i]. A sorted move has the source's index in its level and
 * the place of the target's phase. `links` has the target's index in the order, or the source's if
 * the target's moves are not known. */
qs_status qs_sort(const qs_table *table, const int32_t *places, int64_t place_count, int32_t *order,
                  int32_t *starts, qs_move *sorted, int32_t *links);

/* Of a graph in layers of one width: where each state's links start, and their targets, counted
 * from the layer's first state. Equal layers may share these arrays. */
typedef struct {
    const int32_t *starts, *links;
} qs_layer;

/* For each state: the first state of its closed class, or QS_NONE. Unless `start` is QS_NONE,
 * those that it does not lead to get QS_NOT_REACHED. */
qs_status qs_closed_classes(const qs_layer *layers, int32_t layer_count, int32_t width,
                            int32_t start, int32_t *classes);

#endif
