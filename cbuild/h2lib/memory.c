/* The linker puts these in place of H2Lib's allocators, which abort on failure.
 * They list the allocations of the current job, so that abandoning it leaks nothing. */
#include <stdlib.h>

#include "internal.h"

typedef struct header {
    _Alignas(max_align_t) struct header *previous;
    struct header *next;
} header;

static header recent = {&recent, &recent};
static int64_t live;

static void *allocate(size_t count, size_t item_size)
{
    size_t bytes;
    if (__builtin_mul_overflow(count, item_size, &bytes) || bytes > PTRDIFF_MAX - sizeof(header))
        qh_fail(QH_NO_MEMORY);
    header *h = malloc(sizeof(header) + bytes);
    if (!h)
        qh_fail(QH_NO_MEMORY);
    *h = (header){&recent, recent.next};
    recent.next->previous = h;
    recent.next = h;
    live++;
    return h + 1;
}

/* A header off the list points to itself, so this may be repeated. */
static void unlist(header *h)
{
    h->previous->next = h->next;
    h->next->previous = h->previous;
    *h = (header){h, h};
}

void __wrap_freemem(void *memory)
{
    if (!memory)
        return;
    header *h = (header *)memory - 1;
    unlist(h);
    free(h);
    live--;
}

#define DEFINE_ALLOCATOR(name, item_size)                                                          \
    void *__wrap_##name(size_t count, const char *file, int line)                                  \
    {                                                                                              \
        (void)file, (void)line;                                                                    \
        return allocate(count, item_size);                                                         \
    }

DEFINE_ALLOCATOR(_h2_allocmem, 1)
DEFINE_ALLOCATOR(_h2_allocuint, sizeof(uint))
DEFINE_ALLOCATOR(_h2_allocreal, sizeof(real))
DEFINE_ALLOCATOR(_h2_allocfield, sizeof(field))

void *__wrap__h2_allocmatrix(size_t rows, size_t cols, const char *file, int line)
{
    (void)file, (void)line;
    return allocate(rows, cols * sizeof(field));
}

void qh_keep_allocations(void)
{
    while (recent.next != &recent)
        unlist(recent.next);
}

void qh_drop_allocations(void)
{
    for (header *h = recent.next, *next; h != &recent; h = next) {
        next = h->next;
        __wrap_freemem(h + 1);
    }
}

int64_t qh_count_allocations(void) { return live; }
