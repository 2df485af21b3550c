#include "table.h"

#include <stdlib.h>
#include <string.h>
#ifdef __linux__
#include <sys/mman.h>
#endif

typedef struct {
    int32_t phase, state;
} Slot;

/* Its states by phase, in a hash table that is at most half full. */
typedef struct {
    Slot *slots;
    int32_t mask, count, waiting;
} Level;

void qs_prefer_huge_pages(void *items, size_t size) {
#ifdef MADV_HUGEPAGE
    size_t offset = (uintptr_t)items % 4096;
    if (items && size >= 1 << 22) madvise((char *)items - offset, size + offset, MADV_HUGEPAGE);
#else
    (void)items, (void)size;
#endif
}

static bool make_room(qs_list *list, int64_t count, size_t size) {
    if (count <= list->room) return true;
    int64_t room = count + count / 2 + 16;
    char *items = realloc(list->items, (size_t)room * size);
    qs_prefer_huge_pages(items, (size_t)room * size);
    if (items) list->items = items, list->room = room;
    return items;
}

static Level *level_at(const qs_table *table, int64_t folded) {
    return (Level *)table->levels.items + folded;
}

void qs_destroy(qs_table *table) {
    for (int64_t n = 0; n < table->levels.count; n++) free(level_at(table, n)->slots);
    free(table->states.items), free(table->levels.items), free(table->moves.items);
    free(table->probed.items), free(table->coordinates.items), free(table->numbers);
}

static int64_t fold(const qs_table *table, int64_t level) {
    if (level <= table->first) return level;
    return level <= table->last ? table->first : table->first + (level - table->last);
}

int64_t qs_level_of(const qs_table *table, int32_t state) {
    const qs_state *own = qs_state_at(table, state);
    if (own->folded != table->first) return own->level;
    return own->level < table->first  ? table->first
           : own->level > table->last ? table->last
                                      : own->level;
}

static inline uint64_t hash_of(const qs_table *table, const int64_t *coordinates) {
    uint64_t hash = 0;
    for (int64_t k = 0; k < table->dimension; k++)
        hash = (hash + (uint64_t)coordinates[k]) * 0x9E3779B97F4A7C15u;
    return hash >> 32;
}

void qs_fetch_numbers(const qs_table *table, int count, const int64_t *coordinates) {
    const int32_t *slots[QS_FETCHED];
    if (!table->numbers) return;
    for (int i = 0; i < count; i++) {
        uint64_t hash = hash_of(table, coordinates + i * table->dimension);
        __builtin_prefetch(slots[i] = table->numbers + (hash & (uint64_t)table->number_mask));
    }
    for (int i = 0; i < count; i++)
        __builtin_prefetch((int64_t *)table->coordinates.items +
                           (*slots[i] < 0 ? 0 : *slots[i]) * table->dimension);
}

static int32_t *find_number(const qs_table *table, const int64_t *coordinates) {
    for (uint64_t hash = hash_of(table, coordinates);; hash++) {
        int32_t *slot = table->numbers + (hash & (uint64_t)table->number_mask);
        if (*slot == QS_NONE) return slot;
        const int64_t *known = (int64_t *)table->coordinates.items + *slot * table->dimension;
        int64_t k = 0;
        while (k < table->dimension && known[k] == coordinates[k]) k++;
        if (k == table->dimension) return slot;
    }
}

static bool grow_numbers(qs_table *table) {
    int64_t size = table->numbers ? 4 * (table->number_mask + 1) : 64;
    int32_t *numbers = malloc((size_t)size * sizeof *numbers);
    if (!numbers) return false;
    free(table->numbers);
    table->numbers = memset(numbers, 0xFF, (size_t)size * sizeof *numbers);
    table->number_mask = size - 1;
    for (int32_t i = 0; i < table->coordinates.count; i++)
        *find_number(table, (int64_t *)table->coordinates.items + i * table->dimension) = i;
    return true;
}

qs_status qs_number(qs_table *table, const int64_t *coordinates, int32_t *phase) {
    qs_list *known = &table->coordinates;
    if (2 * known->count >= table->number_mask && !grow_numbers(table)) return QS_NO_MEMORY;
    int32_t *slot = find_number(table, coordinates);
    if (*slot == QS_NONE) {
        size_t size = (size_t)table->dimension * sizeof *coordinates;
        if (!make_room(known, known->count + 1, size)) return QS_NO_MEMORY;
        memcpy(known->items + (size_t)known->count * size, coordinates, size);
        *slot = (int32_t)known->count++;
    }
    *phase = *slot;
    return QS_OK;
}

/* Phases are mostly consecutive, so the first try is the phase itself, and seldom misses. */
static inline Slot *find_slot(const Level *level, int32_t phase) {
    uint32_t stride = ((uint32_t)phase * 0x9E3779B1u >> 8) | 1;
    for (uint32_t i = (uint32_t)phase;; i += stride) {
        Slot *slot = level->slots + (i & (uint32_t)level->mask);
        if (slot->phase == phase || slot->phase == QS_NONE) return slot;
    }
}

static bool grow_level(Level *level) {
    Level old = *level;
    int32_t size = old.slots ? 4 * (old.mask + 1) : 4;
    Slot *slots = malloc((size_t)size * sizeof *slots);
    if (!slots) return false;
    level->slots = memset(slots, 0xFF, (size_t)size * sizeof *slots), level->mask = size - 1;
    for (int32_t i = 0; old.slots && i <= old.mask; i++)
        if (old.slots[i].phase != QS_NONE) *find_slot(level, old.slots[i].phase) = old.slots[i];
    free(old.slots);
    return true;
}

static qs_status add_state(qs_table *table, qs_state state, int32_t *index) {
    if (state.folded > table->limits.levels) return QS_TOO_HIGH;
    if (table->states.count == table->limits.states) return QS_TOO_MANY_STATES;
    if (!make_room(&table->levels, state.folded + 1, sizeof(Level)) ||
        !make_room(&table->states, table->states.count + 1, sizeof state))
        return QS_NO_MEMORY;
    while (table->levels.count <= state.folded)
        *level_at(table, table->levels.count++) = (Level){.waiting = QS_NONE};
    Level *level = level_at(table, state.folded);
    if (level->count == table->limits.phases) return QS_TOO_MANY_PHASES;
    if (2 * level->count >= level->mask && !grow_level(level)) return QS_NO_MEMORY;

    *index = (int32_t)table->states.count++;
    *find_slot(level, state.phase) = (Slot){state.phase, *index};
    state.next = level->waiting, level->waiting = *index, level->count++;
    *qs_state_at(table, *index) = state;
    if (state.folded < table->lowest) table->lowest = state.folded;
    return QS_OK;
}

static inline qs_status reach(qs_table *table, qs_state state, int32_t *index) {
    if (state.folded < table->levels.count && level_at(table, state.folded)->slots) {
        *index = find_slot(level_at(table, state.folded), state.phase)->state;
        if (*index != QS_NONE) return QS_OK;
    }
    return add_state(table, state, index);
}

qs_status qs_reach(qs_table *table, int64_t level, int32_t phase, int32_t *state) {
    return reach(table, (qs_state){level, fold(table, level), phase, QS_NONE}, state);
}

int32_t qs_take(qs_table *table, int64_t top) {
    int64_t highest = fold(table, top);
    for (; table->lowest <= highest && table->lowest < table->levels.count; table->lowest++) {
        Level *level = level_at(table, table->lowest);
        int32_t taken = level->waiting;
        if (taken == QS_NONE) continue;
        level->waiting = qs_state_at(table, taken)->next;
        qs_state_at(table, taken)->next = QS_FOLLOWED;
        return taken;
    }
    return QS_NONE;
}

qs_status qs_record(qs_table *table, qs_move move, bool is_probed) {
    qs_list *moves = is_probed ? &table->probed : &table->moves;
    if (table->moves.count + table->probed.count >= table->limits.moves) return QS_TOO_MANY_MOVES;
    if (!make_room(moves, moves->count + 1, sizeof move)) return QS_NO_MEMORY;
    if (!is_probed) {
        const qs_state *source = qs_state_at(table, move.source);
        int64_t level = source->level + move.step;
        int64_t folded = source->folded == table->first ? table->first : fold(table, level);
        qs_status status = reach(table, (qs_state){level, folded, move.target, 0}, &move.target);
        if (status) return status;
    }
    ((qs_move *)moves->items)[moves->count++] = move;
    return QS_OK;
}

qs_status qs_link(qs_table *table, int32_t source, int32_t target) {
    qs_list *moves = &table->moves;
    if (moves->count >= table->limits.moves) return QS_TOO_MANY_MOVES;
    if (!make_room(moves, moves->count + 1, sizeof(qs_move))) return QS_NO_MEMORY;
    ((qs_move *)moves->items)[moves->count++] = (qs_move){source, 0, target, QS_NONE, 0};
    return QS_OK;
}
