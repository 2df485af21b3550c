/* Closed classes, by Tarjan's search for strong components, without recursion. */
#include <stdlib.h>

#include "table.h"

enum { UNSEEN = 0, PLACED = INT32_MAX };

/* `low` is the least number within reach that is not yet placed in a component. */
typedef struct {
    int32_t number, low, next_link, parent;
} Visit;

typedef struct {
    const int32_t *starts, *links;
    Visit *visits;
    int32_t *stack, *classes, height, seen;
    /* Whether a state has a move into a component that is already placed. */
    bool *leaves;
} Search;

static void enter(Search *s, int32_t state, int32_t parent) {
    s->seen++;
    s->visits[state] = (Visit){s->seen, s->seen, s->starts[state], parent};
    s->stack[s->height++] = state;
}

static void place_component(Search *s, int32_t root) {
    int32_t first = s->height, least = root;
    bool is_closed = true;
    do {
        int32_t state = s->stack[--first];
        is_closed &= !s->leaves[state], least = state < least ? state : least;
    } while (s->stack[first] != root);
    while (s->height > first) {
        int32_t state = s->stack[--s->height];
        s->visits[state].low = PLACED, s->classes[state] = is_closed ? least : QS_NONE;
    }
}

static void search_from(Search *s, int32_t state) {
    enter(s, state, QS_NONE);
    while (state != QS_NONE) {
        Visit *own = s->visits + state;
        if (own->next_link == s->starts[state + 1]) {
            if (own->low == own->number) place_component(s, state);
            state = own->parent;
            continue;
        }
        int32_t target = s->links[own->next_link];
        const Visit *other = target == QS_NONE ? own : s->visits + target;
        if (other->number == UNSEEN) {
            enter(s, target, state), state = target;
            continue;
        }
        s->leaves[state] |= other->low == PLACED;
        if (other->low < own->low) own->low = other->low;
        own->next_link++;
    }
}

qs_status qs_closed_classes(int32_t count, const int32_t *starts, const int32_t *links,
                            int32_t *classes) {
    size_t size = (size_t)count + 1;
    Search s = {starts, links, calloc(size, sizeof(Visit)), malloc(size * sizeof(int32_t)), classes,
                0,      0,     calloc(size, sizeof(bool))};
    qs_prefer_huge_pages(s.visits, size * sizeof(Visit));
    bool has_room = s.visits && s.stack && s.leaves;
    for (int32_t state = 0; has_room && state < count; state++)
        if (s.visits[state].number == UNSEEN) search_from(&s, state);
    free(s.visits), free(s.stack), free(s.leaves);
    return has_room ? QS_OK : QS_NO_MEMORY;
}
