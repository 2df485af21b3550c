/* The table in the order of levels and phases, by counting sorts. */
#include <stdlib.h>

#include "table.h"

/* Turn counts, each one place too late, into where their items begin. */
static void accumulate(int32_t *starts, int64_t count) {
    for (int64_t i = 0; i < count; i++) starts[i + 1] += starts[i];
}

typedef struct {
    int32_t link, row, place, filled;
} Position;

qs_status qs_sort(const qs_table *table, const int32_t *places, int64_t place_count, int32_t *order,
                  int32_t *starts, qs_move *sorted, int32_t *links) {
    int64_t count = table->states.count, levels = table->levels.count;
    const qs_move *moves = (const qs_move *)table->moves.items;
    int32_t *by_place = calloc((size_t)(place_count + levels + 2), sizeof *by_place);
    Position *positions = calloc((size_t)count + 1, sizeof *positions);
    if (!by_place || !positions) return free(by_place), free(positions), QS_NO_MEMORY;
    qs_prefer_huge_pages(positions, (size_t)count * sizeof *positions);
    int32_t *by_level = by_place + place_count + 1;

    for (int32_t i = 0; i < count; i++) {
        positions[i].place = places[qs_state_at(table, i)->phase];
        by_place[positions[i].place + 1]++, by_level[qs_state_at(table, i)->folded + 1]++;
    }
    accumulate(by_place, place_count), accumulate(by_level, levels);
    /* `starts` is free so far, and holds the states by place. */
    for (int32_t i = 0; i < count; i++) starts[by_place[positions[i].place]++] = i;
    for (int32_t k = 0; k < count; k++)
        order[by_level[qs_state_at(table, starts[k])->folded]++] = starts[k];
    for (int64_t n = 0, rank = 0; n < levels; n++)
        for (int32_t row = 0; rank < by_level[n]; rank++, row++) {
            bool is_known = qs_state_at(table, order[rank])->next == QS_FOLLOWED;
            positions[order[rank]].link = is_known ? (int32_t)rank : QS_NONE;
            positions[order[rank]].row = row;
        }

    for (int64_t k = 0; k < table->moves.count; k++) positions[moves[k].source].filled++;
    starts[0] = 0;
    for (int32_t rank = 0; rank < count; rank++) {
        Position *own = positions + order[rank];
        starts[rank + 1] = starts[rank] + own->filled, own->filled = starts[rank];
    }
    for (int64_t k = 0; k < table->moves.count; k++) {
        qs_move move = moves[k];
        Position *source = positions + move.source, *target = positions + move.target;
        links[source->filled] = (target->link == QS_NONE ? source : target)->link;
        move.source = source->row, move.target = target->place;
        sorted[source->filled++] = move;
    }
    free(by_place), free(positions);
    return QS_OK;
}
