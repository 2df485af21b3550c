/* The memory of a tree's values.
 *
 * A large tree has very many small parts. From malloc they would fault in by small pages, and stay
 * with the process once freed. So they are cut in turn from slabs, which come from the system and
 * go back to it with their last part. */
#include <stdatomic.h>
#include <stdint.h>

#include "runtime.h"

#ifdef __SANITIZE_ADDRESS__
/* Every part comes from malloc, so that the sanitizer sees overruns. */
static const size_t SMALL_TREE_BYTES = SIZE_MAX;
#else
/* Below this, the unused end of a slab would be a large share of the tree. */
static const size_t SMALL_TREE_BYTES = 8 << 20;
#endif
enum { SLAB_BYTES = 4 << 20, LARGEST_SHARING = SLAB_BYTES / 16, ALIGNMENT = 64 };

struct Slab {
    /* Its parts, and the worker that still cuts from it. */
    atomic_llong holders;
    size_t bytes, used;
};

/* Just before each part: its slab, or NULL. Two words keep malloc's alignment. */
typedef struct {
    Slab *slab, *unused;
} Label;

static Slab *new_slab(Worker *w, size_t bytes) {
    Slab *slab = qh_map(w, bytes);
    atomic_init(&slab->holders, 0);
    slab->bytes = bytes, slab->used = sizeof *slab;
    return slab;
}

static void let_go(Slab *slab) {
    if (slab && --slab->holders == 0) qh_unmap(slab, slab->bytes);
}

static size_t next_start(const Slab *slab) {
    return (slab->used + sizeof(Label) + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT;
}

static double *cut(Slab *slab, size_t bytes) {
    size_t start = next_start(slab);
    Label *end = (Label *)((char *)slab + start);
    slab->used = start + bytes, slab->holders++;
    end[-1].slab = slab;
    return (double *)end;
}

double *qh_allocate_values(Worker *w, idx count) {
    size_t bytes = qh_checked_bytes(w, count, sizeof(double));
    if (w->small_bytes < SMALL_TREE_BYTES) {
        Label *label = qh_allocate(w, 1, sizeof *label + bytes);
        label->slab = NULL, w->small_bytes += bytes;
        return (double *)(label + 1);
    }
    if (bytes > LARGEST_SHARING) return cut(new_slab(w, ALIGNMENT + bytes), bytes);
    Slab **open = &w->slabs[w->result];
    if (!*open || next_start(*open) + bytes > (*open)->bytes) {
        Slab *slab = new_slab(w, SLAB_BYTES);
        let_go(*open);
        *open = slab, slab->holders++;
    }
    return cut(*open, bytes);
}

void qh_free_values(double *values) {
    if (!values) return;
    Label *label = (Label *)values - 1;
    if (label->slab) let_go(label->slab);
    else qh_free(label);
}

void qh_close_slabs(Worker *w) {
    for (int k = 0; k < MOST_RESULTS; k++) let_go(w->slabs[k]), w->slabs[k] = NULL;
}
