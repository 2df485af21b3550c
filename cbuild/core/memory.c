/* Counted allocation, and each worker's stack of scratch memory. */
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#ifdef __linux__
#include <sys/mman.h>
#endif

#include "runtime.h"

#ifdef __SANITIZE_ADDRESS__
/* A chunk to each request, so that the sanitizer sees overruns. */
enum { CHUNK_BYTES = 0, ALIGNMENT = 1 };
#else
enum { CHUNK_BYTES = 1 << 19, ALIGNMENT = 64 };
#endif

struct Chunk {
    Chunk *previous;
    size_t bytes;
};

static atomic_llong live_allocations, allocations_until_failure;

int64_t qh_live_allocations(void) { return live_allocations; }

void qh_fail_allocation(int64_t count) { allocations_until_failure = count; }

void qh_prepare_allocator(void) {
#ifdef __GLIBC__
    /* glibc hands freed memory straight back to the system, to fault it in again for the next
     * matrix, until it has seen a block as large come and go. This one is never touched. */
    void *volatile block = malloc(31 << 20);
    free(block);
#endif
}

static size_t checked_bytes(Worker *w, idx count, size_t size) {
    size_t bytes;
    if (count < 0 || __builtin_mul_overflow((size_t)count, size, &bytes) || bytes > SIZE_MAX / 2)
        qh_fail(w, QH_NO_MEMORY);
    return bytes;
}

void *qh_allocate(Worker *w, idx count, size_t size) {
    size_t bytes = checked_bytes(w, count, size);
    bool injected = allocations_until_failure > 0 && --allocations_until_failure == 0;
    void *memory = injected ? NULL : malloc(bytes ? bytes : 1);
    if (!memory) qh_fail(w, QH_NO_MEMORY);
    live_allocations++;
    return memory;
}

void qh_free(void *memory) {
    if (!memory) return;
    live_allocations--;
    free(memory);
}

/* The faults of small pages would cost as much as the first use of a large array. */
static void prefer_huge_pages(void *memory, size_t bytes) {
#ifdef MADV_HUGEPAGE
    size_t offset = (uintptr_t)memory % 4096;
    if (bytes >= 1 << 22) madvise((char *)memory - offset, bytes + offset, MADV_HUGEPAGE);
#else
    (void)memory, (void)bytes;
#endif
}

static void push_chunk(Worker *w, size_t bytes) {
    Chunk *chunk = w->spare;
    if (chunk && bytes <= CHUNK_BYTES) {
        w->spare = chunk->previous;
    } else {
        if (bytes <= CHUNK_BYTES) bytes = CHUNK_BYTES;
        chunk = qh_allocate(w, 1, sizeof *chunk + bytes + ALIGNMENT - 1);
        prefer_huge_pages(chunk, bytes);
        chunk->bytes = bytes;
    }
    chunk->previous = w->top.chunk;
    char *start = (char *)(chunk + 1);
    start += -(uintptr_t)start % ALIGNMENT;
    w->top = (Mark){chunk, start, start + chunk->bytes};
}

void *qh_scratch(Worker *w, idx count, size_t size) {
    size_t bytes = (checked_bytes(w, count, size) + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT;
    if (!w->top.chunk || bytes > (size_t)(w->top.end - w->top.next)) push_chunk(w, bytes);
    w->top.next += bytes;
    return w->top.next - bytes;
}

double *qh_zeros(Worker *w, idx count) {
    return memset(qh_scratch(w, count, sizeof(double)), 0, count * sizeof(double));
}

void qh_release(Worker *w, Mark mark) {
    for (Chunk *chunk = w->top.chunk, *previous; chunk != mark.chunk; chunk = previous) {
        previous = chunk->previous;
        if (chunk->bytes > CHUNK_BYTES) {
            qh_free(chunk);
        } else {
            chunk->previous = w->spare;
            w->spare = chunk;
        }
    }
    w->top = mark;
}

void qh_release_all(Worker *w) {
    qh_release(w, (Mark){0});
    while (w->spare) {
        Chunk *chunk = w->spare;
        w->spare = chunk->previous;
        qh_free(chunk);
    }
}
