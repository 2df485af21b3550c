/* Closed classes, by Tarjan's search for strong components, without recursion. */
#include <stdlib.h>
#include <string.h>

#include "table.h"

enum { UNSEEN = 0, PLACED = INT32_MAX };

/* A state on the search's path. `height` is its place on the stack, from 1, and `low` the least
 * place that it is known to reach. It `leaves` if its part of a component leads to another. */
typedef struct {
    const int32_t *next_link;
    int32_t first_of_layer, height, low, links_left;
    bool leaves;
} Step;

typedef struct {
    const qs_layer *layers;
    int32_t width;
    /* For each state: UNSEEN, its place on the stack, or PLACED. */
    int32_t *heights, *stack, *classes;
    Step *path;
} Search;

static void place_component(Search s, int32_t first, int32_t last, bool is_closed) {
    int32_t least = s.stack[first];
    for (int32_t k = first; k <= last; k++) least = s.stack[k] < least ? s.stack[k] : least;
    for (int32_t k = first; k <= last; k++)
        s.heights[s.stack[k]] = PLACED, s.classes[s.stack[k]] = is_closed ? least : QS_NONE;
}

static inline Step enter(Search s, int32_t state, int32_t height) {
    s.stack[s.heights[state] = height] = state;
    qs_layer own = s.layers[state / s.width];
    const int32_t row = state % s.width, *starts = own.starts + row;
    return (Step){own.links + *starts, state - row, height, height, starts[1] - *starts, false};
}

static void search_from(Search s, int32_t start) {
    int32_t height = 1, depth = 0;
    for (Step own = enter(s, start, height);;) {
        if (own.links_left) {
            int32_t target = own.first_of_layer + *own.next_link++, other = s.heights[target];
            own.links_left--;
            if (other == UNSEEN) s.path[depth++] = own, own = enter(s, target, ++height);
            else if (other == PLACED) own.leaves = true;
            else if (other < own.low) own.low = other;
            continue;
        }
        Step done = own;
        bool is_root = done.low == done.height;
        if (is_root)
            place_component(s, done.height, height, !done.leaves), height = done.height - 1;
        if (!depth) return;
        own = s.path[--depth];
        own.leaves |= is_root || done.leaves;
        if (done.low < own.low) own.low = done.low;
    }
}

qs_status qs_closed_classes(const qs_layer *layers, int32_t layer_count, int32_t width,
                            int32_t start, int32_t *classes) {
    int32_t count = layer_count * width;
    size_t size = (size_t)count + 1, bytes = size * (sizeof(Step) + 2 * sizeof(int32_t));
    Step *path = malloc(bytes);
    if (!path) return QS_NO_MEMORY;
    qs_prefer_huge_pages(path, bytes);
    int32_t *heights = memset(path + size, UNSEEN, size * sizeof *heights);
    Search s = {layers, width, heights, heights + size, classes, path};
    if (start != QS_NONE) search_from(s, start);
    for (int32_t state = 0; state < count; state++) {
        if (heights[state] != UNSEEN) continue;
        if (start == QS_NONE) search_from(s, state);
        else classes[state] = QS_NOT_REACHED;
    }
    free(path);
    return QS_OK;
}
