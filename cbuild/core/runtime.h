/* What a running call has at hand: memory, threads, and a way out.
 *
 * qh_fail jumps straight out of the call. That leaks nothing, because all memory is either
 * scratch, which the worker owns, or already attached to the result, which the call destroys. */
#ifndef QH_RUNTIME_H
#define QH_RUNTIME_H
#include <setjmp.h>
#include <stdbool.h>
#include <stddef.h>

#include "qh.h"

typedef int64_t idx;

static inline idx min_idx(idx a, idx b) { return a < b ? a : b; }
static inline idx max_idx(idx a, idx b) { return a > b ? a : b; }
static inline double larger(double a, double b) { return a > b ? a : b; }

typedef struct Chunk Chunk;
typedef struct Slab Slab;
typedef struct Team Team;

/* The most trees that one call makes. */
enum { MOST_RESULTS = 2 };

/* A position in a worker's stack of scratch memory. */
typedef struct {
    Chunk *chunk;
    char *next, *end;
} Mark;

typedef struct {
    Team *team;
    jmp_buf *escape;
    Mark top;
    Chunk *spare;
    /* Each result has its own slabs, so that it can be freed alone. */
    Slab *slabs[MOST_RESULTS][2];
    int result;
    size_t small_bytes;
    int64_t operations;
} Worker;

typedef void Task(Worker *w, void *argument);

/* Run a call. If it fails, *result (where given) is destroyed and set to NULL. */
qh_status qh_run(qh_control *control, Task *task, void *argument, qh_matrix **result);

/* Run two independent tasks, at once if they are worth it and a worker is free. */
void qh_both(Worker *w, bool worth_it, Task *first, void *a, Task *second, void *b);

_Noreturn void qh_fail(Worker *w, qh_status status);

/* Leave if the call was cancelled or has failed elsewhere. */
void qh_checkpoint(Worker *w);

/* Far more than one process loads. */
enum { MAX_BLAS_LIMITS = 8 };

typedef struct {
    int count, threads[MAX_BLAS_LIMITS];
} BlasThreads;

/* Set this thread's own BLAS thread counts to one. Returns what they were. */
BlasThreads qh_limit_blas(void);
void qh_restore_blas(const BlasThreads *before);

void qh_prepare_allocator(void);
void *qh_allocate(Worker *w, idx count, size_t size);
void qh_free(void *memory);
size_t qh_checked_bytes(Worker *w, idx count, size_t size);

/* Pages straight from the system, and back to it. */
void *qh_map(Worker *w, size_t bytes);
void qh_unmap(void *memory, size_t bytes);
/* These bytes will not be read again, so their pages may go back before they are freed. */
void qh_discard(void *memory, size_t bytes);

/* For a leaf, a block or a core of the result that the worker is making. */
double *qh_allocate_values(Worker *w, idx count);
void qh_free_values(double *values);
void qh_close_slabs(Worker *w);

/* Scratch lasts until qh_release is given a copy of w->top from before it was taken. */
void *qh_scratch(Worker *w, idx count, size_t size);
double *qh_zeros(Worker *w, idx count);
void qh_release(Worker *w, Mark mark);
void qh_release_all(Worker *w);

#endif
