/* Fork-join threading. Threads start when there is work for them and end with the call, so
 * nothing is left for fork() to break. Calls that share a pool start none, and rely on its helpers.
 */
#include "platform.h"

#include <stdatomic.h>
#include <stdlib.h>

#include "runtime.h"

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

/* OpenBLAS has buffers for a limited number of concurrent callers. */
enum { MAX_WORKERS = 128 };

/* A task on offer, which lives on the stack of the worker that waits for it. */
typedef struct Offer {
    Team *team;
    Task *task;
    void *argument;
    enum { OPEN, TAKEN, DONE } state;
    struct Offer *next;
} Offer;

struct qh_pool {
    Monitor monitor; /* guards all below, and the threads of its teams */
    Offer *oldest;
    int idle;
    int64_t turn;
};

/* Those that work for one call. */
struct Team {
    qh_control *control;
    atomic_int status;
    qh_pool *pool;
    int started, limit;
    Thread *threads;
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
    JUMP(*w->escape);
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
    if (!SET_JUMP(escape)) task(w, argument);
    w->escape = outer;
    qh_release(w, mark);
}

static atomic_llong operations;

int64_t qh_operations(void) { return operations; }

static void retire(Worker *w) {
    operations += w->operations;
    qh_release_all(w);
}

/* With the lock held: run the oldest offer, which is the largest, or wait for news. */
static void help_or_wait(Worker *w, qh_pool *pool) {
    Offer *offer = pool->oldest;
    if (!offer) {
        pool->idle++;
        wait_for_news(&pool->monitor);
        pool->idle--;
        return;
    }
    pool->oldest = offer->next;
    offer->state = TAKEN;
    leave(&pool->monitor);
    /* Work for another call shares no memory with this worker's own. */
    Worker guest = {.team = offer->team};
    attempt(offer->team == w->team ? w : &guest, offer->task, offer->argument);
    retire(&guest);
    enter(&pool->monitor);
    offer->state = DONE;
    wake_all(&pool->monitor);
}

static int64_t help_during(Team *team, qh_pool *pool, int64_t turn) {
    Worker w = {.team = team};
    uint64_t mode = flush_subnormals();
    BlasThreads blas = qh_limit_blas();
    enter(&pool->monitor);
    while (pool->turn == turn) help_or_wait(&w, pool);
    turn = pool->turn;
    leave(&pool->monitor);
    qh_restore_blas(&blas);
    restore_float_mode(mode);
    retire(&w);
    return turn;
}

int64_t qh_help(qh_pool *pool, int64_t turn) { return help_during(NULL, pool, turn); }

void qh_end_turn(qh_pool *pool) {
    enter(&pool->monitor);
    pool->turn++;
    wake_all(&pool->monitor);
    leave(&pool->monitor);
}

qh_pool *qh_new_pool(void) {
    qh_pool *pool = malloc(sizeof *pool);
    if (pool) *pool = (qh_pool){.monitor = NEW_MONITOR};
    return pool;
}

void qh_destroy_pool(qh_pool *pool) {
    destroy_monitor(&pool->monitor);
    free(pool);
}

static ThreadResult THREAD_CALL serve(void *argument) {
    Team *team = argument;
    help_during(team, team->pool, 0);
    return 0;
}

static Offer **link_to(qh_pool *pool, const Offer *offer) {
    Offer **link = &pool->oldest;
    while (*link != offer) link = &(*link)->next;
    return link;
}

static void publish(Team *team, Offer *offer) {
    qh_pool *pool = team->pool;
    enter(&pool->monitor);
    *link_to(pool, NULL) = offer;
    if (pool->idle) {
        wake_one(&pool->monitor);
    } else if (team->started < team->limit) {
        if (start_thread(&team->threads[team->started], serve, team)) team->started++;
        else team->limit = team->started; /* fewer threads give the same result */
    }
    leave(&pool->monitor);
}

void qh_both(Worker *w, bool worth_it, Task *first, void *a, Task *second, void *b) {
    Team *team = w->team;
    if (!worth_it || team->control->workers < 2) {
        first(w, a);
        second(w, b);
        return;
    }
    Offer offer = {team, second, b, OPEN, NULL};
    publish(team, &offer);
    attempt(w, first, a);

    qh_pool *pool = team->pool;
    enter(&pool->monitor);
    bool unclaimed = offer.state == OPEN;
    if (unclaimed) *link_to(pool, &offer) = offer.next;
    while (!unclaimed && offer.state != DONE) help_or_wait(w, pool);
    leave(&pool->monitor);

    qh_checkpoint(w);
    if (unclaimed) second(w, b);
}

qh_status qh_run(qh_control *control, Task *task, void *argument, qh_matrix **result) {
    Thread threads[MAX_WORKERS];
    qh_pool own = {.monitor = NEW_MONITOR};
    Team team = {.control = control,
                 .pool = control->pool ? control->pool : &own,
                 .limit = control->pool ? 0 : (int)min_idx(control->workers, MAX_WORKERS) - 1,
                 .threads = threads};
    Worker w = {.team = &team};
    if (result) *result = NULL;

    uint64_t mode = flush_subnormals();
    BlasThreads blas = qh_limit_blas();
    attempt(&w, task, argument);
    qh_restore_blas(&blas);
    restore_float_mode(mode);

    qh_end_turn(&own);
    for (int i = 0; i < team.started; i++) join_thread(threads[i]);
    destroy_monitor(&own.monitor);
    retire(&w);

    if (team.status != QH_OK && result) qh_destroy(result);
    return (qh_status)team.status;
}
