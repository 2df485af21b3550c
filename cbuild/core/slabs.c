/* The memory of a tree's values.
 *
 * A large tree has very many small parts. From malloc they would fault in by small pages, and stay
 * with the process once freed. So they are cut in turn from slabs, which come from the system and
 * go back to it with their last part, or wait as spares while a long computation lasts. */
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>

#include "runtime.h"

#ifdef __SANITIZE_ADDRESS__
/* Every part comes from malloc, so that the sanitizer sees overruns. */
static const size_t SMALL_TREE_BYTES = SIZE_MAX;
#else
/* Below this, the unused end of a slab would be a large share of the tree. */
static const size_t SMALL_TREE_BYTES = 8 << 20;
#endif
enum { SLAB_BYTES = 4 << 20, LARGEST_SHARING = SLAB_BYTES / 4, MOST_SPARES = 1024, ALIGNMENT = 64 };

struct Slab {
    /* Its parts, and the worker that still cuts from it. */
    atomic_llong holders;
    size_t bytes, used;
};

/* Just before each part: its slab, or NULL. Two words keep malloc's alignment. */
typedef struct {
    Slab *slab, *unused;
} Label;

/* Places are exchanged one by one, since a lock could be left held by a fork. */
static _Atomic(Slab *) spares[MOST_SPARES];
static atomic_int recyclers;
static atomic_bool was_used;

static Slab *take_spare(void) {
    Slab *slab = NULL;
    for (int i = 0; i < MOST_SPARES && !slab; i++)
        if (spares[i]) slab = atomic_exchange(spares + i, NULL);
    return slab;
}

void qh_release_spares(void) {
    for (Slab *slab; (slab = take_spare());) qh_unmap(slab, SLAB_BYTES);
}

void qh_begin_recycling(void) { recyclers++; }

/* Slabs cannot use what malloc has kept, so that goes back before and after a large computation. */
void qh_end_recycling(void) {
    if (--recyclers || !atomic_exchange(&was_used, false)) return;
    qh_release_spares();
    qh_trim_heap();
}

static Slab *new_slab(Worker *w, size_t bytes) {
    Slab *slab = bytes == SLAB_BYTES ? take_spare() : NULL;
    if (!atomic_exchange(&was_used, true)) qh_trim_heap();
    if (!slab) slab = qh_map(w, bytes);
    atomic_init(&slab->holders, 0);
    slab->bytes = bytes, slab->used = sizeof *slab;
    return slab;
}

static void let_go(Slab *slab) {
    if (!slab || --slab->holders) return;
    for (int i = 0; i < MOST_SPARES && slab && recyclers && slab->bytes == SLAB_BYTES; i++)
        if (!spares[i]) slab = atomic_exchange(spares + i, slab), was_used = true;
    if (slab) qh_unmap(slab, slab->bytes);
    /* The last computation may have ended meanwhile, in another thread. */
    else if (!recyclers) qh_release_spares();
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
    /* Small parts fill up the end that a large one did not fit into. */
    Slab **open = w->slabs[w->result];
    for (int i = 0; i < 2; i++)
        if (open[i] && next_start(open[i]) + bytes <= SLAB_BYTES) return cut(open[i], bytes);
    Slab *slab = new_slab(w, SLAB_BYTES);
    let_go(open[0]);
    open[0] = open[1], open[1] = slab, slab->holders++;
    return cut(slab, bytes);
}

void qh_free_values(double *values) {
    if (!values) return;
    Label *label = (Label *)values - 1;
    if (label->slab) let_go(label->slab);
    else qh_free(label);
}

void qh_close_slabs(Worker *w) {
    for (int k = 0; k < MOST_RESULTS; k++)
        for (int i = 0; i < 2; i++) let_go(w->slabs[k][i]), w->slabs[k][i] = NULL;
}
