/* Counted allocation, and each worker's stack of scratch memory. */
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#ifdef __linux__
#include <sys/mman.h>
#include <unistd.h>
#endif
#ifdef __GLIBC__
#include <malloc.h>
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

void qh_trim_heap(void) {
#ifdef __GLIBC__
    malloc_trim(0);
#endif
}

size_t qh_checked_bytes(Worker *w, idx count, size_t size) {
    size_t bytes;
    if (count < 0 || __builtin_mul_overflow((size_t)count, size, &bytes) || bytes > SIZE_MAX / 2)
        qh_fail(w, QH_NO_MEMORY);
    return bytes;
}

static bool is_made_to_fail(void) {
    return allocations_until_failure > 0 && --allocations_until_failure == 0;
}

void *qh_allocate(Worker *w, idx count, size_t size) {
    size_t bytes = qh_checked_bytes(w, count, size);
    void *memory = is_made_to_fail() ? NULL : malloc(bytes ? bytes : 1);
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

#ifdef __linux__
static size_t rounded_up(size_t bytes, size_t unit) { return (bytes + unit - 1) / unit * unit; }

void *qh_map(Worker *w, size_t bytes) {
    /* Only an aligned range can have huge pages. */
    const size_t huge = 2 << 20, length = rounded_up(bytes, (size_t)sysconf(_SC_PAGESIZE));
    const size_t slack = length >= huge ? huge : 0;
    if (is_made_to_fail()) qh_fail(w, QH_NO_MEMORY);
    char *wide =
        mmap(NULL, length + slack, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (wide == MAP_FAILED) qh_fail(w, QH_NO_MEMORY);
    size_t before = slack ? -(uintptr_t)wide % huge : 0;
    if (before) munmap(wide, before);
    if (slack) munmap(wide + before + length, slack - before);
    prefer_huge_pages(wide + before, length);
    live_allocations++;
    return wide + before;
}

void qh_unmap(void *memory, size_t bytes) {
    live_allocations--;
    munmap(memory, bytes);
}

void qh_discard(void *memory, size_t bytes) {
    size_t page = (size_t)sysconf(_SC_PAGESIZE), before = -(uintptr_t)memory % page;
    if (bytes >= before + page)
        madvise((char *)memory + before, (bytes - before) / page * page, MADV_DONTNEED);
}
#else
void *qh_map(Worker *w, size_t bytes) { return qh_allocate(w, 1, bytes); }

void qh_unmap(void *memory, size_t bytes) {
    (void)bytes;
    qh_free(memory);
}

void qh_discard(void *memory, size_t bytes) { (void)memory, (void)bytes; }
#endif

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
    size_t bytes = (qh_checked_bytes(w, count, size) + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT;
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
    qh_close_slabs(w);
    qh_release(w, (Mark){0});
    while (w->spare) {
        Chunk *chunk = w->spare;
        w->spare = chunk->previous;
        qh_free(chunk);
    }
}
