/* The BLAS thread counts that each of our threads must set for itself. */
#include <stdatomic.h>

#include "blas_threads.h"
#include "runtime.h"

/* Entries are only ever added, so running calls read them without a lock. */
static struct {
    void *get, *set;
} limits[MAX_BLAS_LIMITS];
static atomic_int limit_count;

void qh_hold_blas_threads(void *get, void *set) {
    int count = limit_count;
    for (int i = 0; i < count; i++)
        if (limits[i].set == set) return;
    if (count == MAX_BLAS_LIMITS) return;
    limits[count].get = get;
    limits[count].set = set;
    limit_count = count + 1;
}

static int exchange(int i, int threads) {
    if (!limits[i].get) return ((int (*)(int))limits[i].set)(threads);
    int before = ((int (*)(void))limits[i].get)();
    ((void (*)(int))limits[i].set)(threads);
    return before;
}

BlasThreads qh_limit_blas(void) {
    BlasThreads before = {.count = limit_count};
    for (int i = 0; i < before.count; i++) before.threads[i] = exchange(i, 1);
    return before;
}

void qh_restore_blas(const BlasThreads *before) {
    for (int i = before->count; i-- > 0;) exchange(i, before->threads[i]);
}
