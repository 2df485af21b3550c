/* Run H2Lib under one lock, and turn its aborts into statuses. */
#include <pthread.h>
#include <setjmp.h>
#include <time.h>

#include "internal.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static jmp_buf escape;
static qh_status failure;
static _Thread_local bool in_job;
static double clock_started, seconds_inside;

static void lock(void) { pthread_mutex_lock(&mutex); }
static void unlock(void) { pthread_mutex_unlock(&mutex); }

/* A fork waits for the running job, so the child inherits a free lock and a settled heap. */
__attribute__((constructor)) static void prepare_for_forks(void)
{
    pthread_atfork(lock, unlock, unlock);
}

/* An abandoned job never released its objects, and H2Lib's counters have no setter:
 * release empty ones in their stead. */
static void rewind_counters(uint matrices, uint vectors, uint real_vectors)
{
    while (getactives_amatrix() > matrices)
        uninit_amatrix(&(amatrix){0});
    while (getactives_avector() > vectors)
        uninit_avector(&(avector){0});
    while (getactives_realavector() > real_vectors)
        uninit_realavector(&(realavector){0});
}

qh_status qh_run(void (*job)(void *), void *arguments)
{
    lock();
    const volatile uint matrices = getactives_amatrix(), vectors = getactives_avector(),
                        real_vectors = getactives_realavector();
    failure = QH_OK;
    if (setjmp(escape) == 0) {
        in_job = true;
        job(arguments);
        qh_keep_allocations();
    } else {
        qh_drop_allocations();
        rewind_counters(matrices, vectors, real_vectors);
    }
    in_job = false;
    qh_status status = failure;
    unlock();
    return status;
}

void qh_fail(qh_status status)
{
    failure = status;
    longjmp(escape, 1);
}

/* The linker sends H2Lib's calls of abort and __assert_fail here. */
_Noreturn void __real_abort(void);

_Noreturn void __wrap_abort(void)
{
    if (in_job)
        qh_fail(QH_ASSERTION);
    __real_abort();
}

_Noreturn void __wrap___assert_fail(const char *test, const char *file, unsigned line,
                                    const char *function)
{
    (void)test, (void)file, (void)line, (void)function;
    __wrap_abort();
}

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

void qh_start_clock(void) { clock_started = now(); }
void qh_stop_clock(void) { seconds_inside += now() - clock_started; }

qh_usage qh_get_usage(void)
{
    lock();
    qh_usage usage = {seconds_inside, getactives_amatrix(), qh_count_allocations()};
    unlock();
    return usage;
}
