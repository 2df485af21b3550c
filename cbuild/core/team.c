/* Fork-join threading. Threads start when there is work for them and end with the call, so
 * nothing is shared between calls and nothing is left for fork() to break. */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>

#include "runtime.h"

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

/* OpenBLAS has buffers for a limited number of concurrent callers. */
enum { MAX_WORKERS = 128 };

/* A task on offer, which lives on the stack of the worker that waits for it. */
typedef struct Offer {
    Task *task;
    void *argument;
    enum { OPEN, TAKEN, DONE } state;
    struct Offer *next;
} Offer;

struct Team {
    qh_control *control;
    atomic_int status;
    pthread_mutex_t lock; /* guards all below */
    pthread_cond_t changed;
    Offer *oldest;
    int idle, started, limit;
    bool finished;
    pthread_t *threads;
};

/* Subnormal numbers are slow, and decaying iterates are full of them. Returns the old mode. */
static uint64_t flush_subnormals(void) {
    uint64_t mode = 0;
#if defined(__x86_64__)
    mode = _mm_getcsr();
    _mm_setcsr((unsigned)mode | 0x8040);
#elif defined(__aarch64__)
    __asm__ volatile("mrs %0, fpcr" : "=r"(mode));
    __asm__ volatile("msr fpcr, %0" : : "r"(mode | 1 << 24));
#endif
    return mode;
}

static void restore_float_mode(uint64_t mode) {
#if defined(__x86_64__)
    _mm_setcsr((unsigned)mode);
#elif defined(__aarch64__)
    __asm__ volatile("msr fpcr, %0" : : "r"(mode));
#else
    (void)mode;
#endif
}

void qh_cancel(qh_control *control) { __atomic_store_n(&control->cancelled, 1, __ATOMIC_RELAXED); }

void qh_fail(Worker *w, qh_status status) {
    int unset = QH_OK;
    atomic_compare_exchange_strong(&w->team->status, &unset, (int)status);
    _longjmp(*w->escape, 1);
}

void qh_checkpoint(Worker *w) {
    if (w->team->status != QH_OK || __atomic_load_n(&w->team->control->cancelled, __ATOMIC_RELAXED))
        qh_fail(w, QH_CANCELLED);
}

/* Run a task, and return even if it fails. */
static void attempt(Worker *w, Task *task, void *argument) {
    jmp_buf escape, *outer = w->escape;
    Mark mark = w->top;
    w->escape = &escape;
    if (!_setjmp(escape)) task(w, argument);
    w->escape = outer;
    qh_release(w, mark);
}

/* With the lock held: run the oldest offer, which is the largest, or wait for news. */
static void help_or_wait(Worker *w) {
    Team *team = w->team;
    Offer *offer = team->oldest;
    if (!offer) {
        team->idle++;
        pthread_cond_wait(&team->changed, &team->lock);
        team->idle--;
        return;
    }
    team->oldest = offer->next;
    offer->state = TAKEN;
    pthread_mutex_unlock(&team->lock);
    attempt(w, offer->task, offer->argument);
    pthread_mutex_lock(&team->lock);
    offer->state = DONE;
    pthread_cond_broadcast(&team->changed);
}

static atomic_llong operations;

int64_t qh_operations(void) { return operations; }

static void retire(Worker *w) {
    operations += w->operations;
    qh_release_all(w);
}

static void *serve(void *argument) {
    Team *team = argument;
    Worker w = {.team = team};
    flush_subnormals();
    pthread_mutex_lock(&team->lock);
    while (!team->finished) help_or_wait(&w);
    pthread_mutex_unlock(&team->lock);
    retire(&w);
    return NULL;
}

static Offer **link_to(Team *team, const Offer *offer) {
    Offer **link = &team->oldest;
    while (*link != offer) link = &(*link)->next;
    return link;
}

/* Linux may leave a new thread waiting on its maker's core for milliseconds. Barring that core for
 * a moment moves it at once. */
static void move_elsewhere(pthread_t thread) {
#ifdef __linux__
    cpu_set_t allowed, others;
    int here = sched_getcpu();
    if (here < 0 || pthread_getaffinity_np(thread, sizeof allowed, &allowed)) return;
    others = allowed;
    CPU_CLR(here, &others);
    if (CPU_COUNT(&others) && !pthread_setaffinity_np(thread, sizeof others, &others))
        pthread_setaffinity_np(thread, sizeof allowed, &allowed);
#else
    (void)thread;
#endif
}

static void publish(Team *team, Offer *offer) {
    pthread_mutex_lock(&team->lock);
    *link_to(team, NULL) = offer;
    if (team->idle) {
        pthread_cond_signal(&team->changed);
    } else if (team->started < team->limit) {
        if (pthread_create(&team->threads[team->started], NULL, serve, team) == 0)
            move_elsewhere(team->threads[team->started++]);
        else team->limit = team->started; /* fewer threads give the same result */
    }
    pthread_mutex_unlock(&team->lock);
}

void qh_both(Worker *w, bool worth_it, Task *first, void *a, Task *second, void *b) {
    Team *team = w->team;
    if (!worth_it || team->control->workers < 2) {
        first(w, a);
        second(w, b);
        return;
    }
    Offer offer = {second, b, OPEN, NULL};
    publish(team, &offer);
    attempt(w, first, a);

    pthread_mutex_lock(&team->lock);
    bool unclaimed = offer.state == OPEN;
    if (unclaimed) *link_to(team, &offer) = offer.next;
    while (!unclaimed && offer.state != DONE) help_or_wait(w);
    pthread_mutex_unlock(&team->lock);

    qh_checkpoint(w);
    if (unclaimed) second(w, b);
}

qh_status qh_run(qh_control *control, Task *task, void *argument, qh_matrix **result) {
    pthread_t threads[MAX_WORKERS];
    Team team = {.control = control,
                 .lock = PTHREAD_MUTEX_INITIALIZER,
                 .changed = PTHREAD_COND_INITIALIZER,
                 .limit = (int)min_idx(control->workers, MAX_WORKERS) - 1,
                 .threads = threads};
    Worker w = {.team = &team};
    if (result) *result = NULL;

    uint64_t mode = flush_subnormals();
    attempt(&w, task, argument);
    restore_float_mode(mode);

    pthread_mutex_lock(&team.lock);
    team.finished = true;
    pthread_cond_broadcast(&team.changed);
    pthread_mutex_unlock(&team.lock);
    for (int i = 0; i < team.started; i++) pthread_join(threads[i], NULL);
    pthread_cond_destroy(&team.changed);
    pthread_mutex_destroy(&team.lock);
    retire(&w);

    if (team.status != QH_OK && result) qh_destroy(result);
    return (qh_status)team.status;
}
