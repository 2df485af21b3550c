/* Fork-join threading. Threads start when there is work for them and end with the call, so
 * nothing is shared between calls and nothing is left for fork() to break. */
#include "platform.h"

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
    Monitor monitor; /* guards all below */
    Offer *oldest;
    int idle, started, limit;
    bool finished;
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

/* With the lock held: run the oldest offer, which is the largest, or wait for news. */
static void help_or_wait(Worker *w) {
    Team *team = w->team;
    Offer *offer = team->oldest;
    if (!offer) {
        team->idle++;
        wait_for_news(&team->monitor);
        team->idle--;
        return;
    }
    team->oldest = offer->next;
    offer->state = TAKEN;
    leave(&team->monitor);
    attempt(w, offer->task, offer->argument);
    enter(&team->monitor);
    offer->state = DONE;
    wake_all(&team->monitor);
}

static atomic_llong operations;

int64_t qh_operations(void) { return operations; }

static void retire(Worker *w) {
    operations += w->operations;
    qh_release_all(w);
}

static ThreadResult THREAD_CALL serve(void *argument) {
    Team *team = argument;
    Worker w = {.team = team};
    flush_subnormals();
    qh_limit_blas();
    enter(&team->monitor);
    while (!team->finished) help_or_wait(&w);
    leave(&team->monitor);
    retire(&w);
    return 0;
}

static Offer **link_to(Team *team, const Offer *offer) {
    Offer **link = &team->oldest;
    while (*link != offer) link = &(*link)->next;
    return link;
}

static void publish(Team *team, Offer *offer) {
    enter(&team->monitor);
    *link_to(team, NULL) = offer;
    if (team->idle) {
        wake_one(&team->monitor);
    } else if (team->started < team->limit) {
        if (start_thread(&team->threads[team->started], serve, team)) team->started++;
        else team->limit = team->started; /* fewer threads give the same result */
    }
    leave(&team->monitor);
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

    enter(&team->monitor);
    bool unclaimed = offer.state == OPEN;
    if (unclaimed) *link_to(team, &offer) = offer.next;
    while (!unclaimed && offer.state != DONE) help_or_wait(w);
    leave(&team->monitor);

    qh_checkpoint(w);
    if (unclaimed) second(w, b);
}

qh_status qh_run(qh_control *control, Task *task, void *argument, qh_matrix **result) {
    Thread threads[MAX_WORKERS];
    Team team = {.control = control,
                 .monitor = NEW_MONITOR,
                 .limit = (int)min_idx(control->workers, MAX_WORKERS) - 1,
                 .threads = threads};
    Worker w = {.team = &team};
    if (result) *result = NULL;

    uint64_t mode = flush_subnormals();
    BlasThreads blas = qh_limit_blas();
    attempt(&w, task, argument);
    qh_restore_blas(&blas);
    restore_float_mode(mode);

    enter(&team.monitor);
    team.finished = true;
    wake_all(&team.monitor);
    leave(&team.monitor);
    for (int i = 0; i < team.started; i++) join_thread(threads[i]);
    destroy_monitor(&team.monitor);
    retire(&w);

    if (team.status != QH_OK && result) qh_destroy(result);
    return (qh_status)team.status;
}
