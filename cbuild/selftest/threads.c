/* Workers: their results, their stacks, their modes, and how they are stopped. */
#include "platform.h"

#include <float.h>
#include <stdatomic.h>
#include <string.h>

#include "blas_threads.h"
#include "selftest.h"

enum { ROWS = 420, LEAF_SIZE = 30 };

typedef struct {
    const qh_matrix *a;
    qh_control control;
    qh_matrix *result;
    qh_status status;
} Squaring;

static ThreadResult THREAD_CALL square(void *argument) {
    Squaring *job = argument;
    qh_term term = {1, job->a, job->a};
    job->status = qh_combine(&job->control, &term, 1, EPS, 0, &job->result);
    return 0;
}

static void test_concurrent_calls_give_the_same_bits(const qh_matrix *a) {
    Squaring alone = {.a = a, .control.workers = 1}, jobs[3];
    Thread threads[3];
    square(&alone);
    SUCCEEDS(alone.status);
    double *expected = expanded(ROWS, alone.result);
    qh_destroy(&alone.result);
    for (int i = 0; i < 3; i++) {
        jobs[i] = (Squaring){.a = a, .control.workers = 2 << i};
        if (!CHECK(start_thread(&threads[i], square, &jobs[i]))) give_up();
    }
    for (int i = 0; i < 3; i++) {
        join_thread(threads[i]);
        SUCCEEDS(jobs[i].status);
        CHECK(!memcmp(expanded(ROWS, jobs[i].result), expected, ROWS * ROWS * sizeof(double)));
        qh_destroy(&jobs[i].result);
    }
}

/* A task that must run in a new thread, since the caller is kept busy until it has begun. */
typedef struct {
    Task *task;
    void *argument;
    atomic_bool begun;
} Errand;

static void wait_until_begun(Worker *w, void *argument) {
    Errand *errand = argument;
    while (!errand->begun) qh_checkpoint(w);
}

static void begin(Worker *w, void *argument) {
    Errand *errand = argument;
    errand->begun = true;
    errand->task(w, errand->argument);
}

static void delegate(Worker *w, void *errand) {
    qh_both(w, true, wait_until_begun, errand, begin, errand);
}

static qh_status run_in_worker(qh_control *control, Task *task, void *argument) {
    return qh_run(control, delegate, &(Errand){task, argument, false}, NULL);
}

static void count_pages_of_stack(Worker *w, void *pages) {
    volatile char frame[4 << 20];
    (void)w;
    for (idx i = sizeof frame - 1; i >= 0; i -= 4096) frame[i] = 1;
    for (idx i = sizeof frame - 1; i >= 0; i -= 4096) *(int *)pages += frame[i];
}

static _Thread_local int blas_threads = 5;
static int get_blas_threads(void) { return blas_threads; }
static void set_blas_threads(int count) { blas_threads = count; }

typedef struct {
    int blas_threads;
    bool has_subnormals;
} Modes;

static void read_modes(Worker *w, void *modes) {
    volatile double least = DBL_MIN, half = least / 2;
    (void)w;
    *(Modes *)modes = (Modes){blas_threads, half != 0};
}

static void test_modes(void) {
    qh_control control = {.workers = 2};
    Modes caller, worker, after;
    qh_hold_blas_threads((void *)get_blas_threads, (void *)set_blas_threads);
    SUCCEEDS(qh_run(&control, read_modes, &caller, NULL));
    SUCCEEDS(run_in_worker(&control, read_modes, &worker));
    read_modes(NULL, &after);
    CHECK(caller.blas_threads == 1 && worker.blas_threads == 1 && after.blas_threads == 5);
    CHECK(!caller.has_subnormals && !worker.has_subnormals && after.has_subnormals);
}

static void fail_with_scratch(Worker *w, void *unused) {
    (void)unused;
    qh_zeros(w, 1 << 17);
    qh_fail(w, QH_SINGULAR);
}

typedef struct {
    qh_control control;
    atomic_bool running;
} Endless;

static void run_until_cancelled(Worker *w, void *argument) {
    qh_zeros(w, 100);
    ((Endless *)argument)->running = true;
    for (;;) qh_checkpoint(w);
}

static ThreadResult THREAD_CALL cancel_once_running(void *argument) {
    Endless *endless = argument;
    while (!endless->running) continue;
    qh_cancel(&endless->control);
    return 0;
}

static void test_cancellation(const qh_matrix *a) {
    Endless endless = {.control.workers = 2};
    Thread canceller;
    if (!CHECK(start_thread(&canceller, cancel_once_running, &endless))) give_up();
    CHECK(run_in_worker(&endless.control, run_until_cancelled, &endless) == QH_CANCELLED);
    join_thread(canceller);

    Squaring job = {.a = a, .control = endless.control};
    square(&job);
    CHECK(job.status == QH_CANCELLED && !job.result);
}

void test_threads(void) {
    qh_matrix *a = compressed(ROWS, LEAF_SIZE, smooth_matrix(ROWS, 2));
    test_concurrent_calls_give_the_same_bits(a);
    test_cancellation(a);
    qh_destroy(&a);
    test_modes();

    qh_control control = {.workers = 2};
    int pages = 0;
    SUCCEEDS(run_in_worker(&control, count_pages_of_stack, &pages));
    CHECK(pages == 1024);
    CHECK(run_in_worker(&control, fail_with_scratch, NULL) == QH_SINGULAR);
}
