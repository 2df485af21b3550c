/* What differs between systems: threads, their locks, and jumps. Include this first.
 * Windows has its own threads here, so that the core needs no library of the compiler's. */
#ifndef QH_PLATFORM_H
#define QH_PLATFORM_H
#if defined(__linux__) && !defined(_GNU_SOURCE)
#define _GNU_SOURCE
#endif
#include <setjmp.h>
#include <stdbool.h>

/* The default may be as little as 128 KB, as on musl. Only the pages in use take memory. */
enum { THREAD_STACK_BYTES = 8 << 20 };

#ifdef _WIN32
#define WIN32_LEAN_AND_MEAN
#include <process.h>
#include <windows.h>

#if defined(__MINGW32__) && defined(__x86_64__)
/* Given no frame, longjmp does not unwind the stack, on which there is nothing to clean up. */
#define SET_JUMP(buffer) _setjmp(buffer, NULL)
#else
#define SET_JUMP(buffer) setjmp(buffer)
#endif
#define JUMP(buffer) longjmp(buffer, 1)

typedef HANDLE Thread;
typedef unsigned ThreadResult;
#define THREAD_CALL __stdcall

typedef struct {
    SRWLOCK lock;
    CONDITION_VARIABLE changed;
} Monitor;

#define NEW_MONITOR {SRWLOCK_INIT, CONDITION_VARIABLE_INIT}

static inline void enter(Monitor *m) { AcquireSRWLockExclusive(&m->lock); }
static inline void leave(Monitor *m) { ReleaseSRWLockExclusive(&m->lock); }
static inline void wake_one(Monitor *m) { WakeConditionVariable(&m->changed); }
static inline void wake_all(Monitor *m) { WakeAllConditionVariable(&m->changed); }
static inline void destroy_monitor(Monitor *m) { (void)m; }

static inline void wait_for_news(Monitor *m) {
    SleepConditionVariableSRW(&m->changed, &m->lock, INFINITE, 0);
}

static inline bool start_thread(Thread *thread, ThreadResult(THREAD_CALL *run)(void *),
                                void *argument) {
    *thread = (HANDLE)_beginthreadex(NULL, THREAD_STACK_BYTES, run, argument,
                                     STACK_SIZE_PARAM_IS_A_RESERVATION, NULL);
    return *thread != NULL;
}

static inline void join_thread(Thread thread) {
    WaitForSingleObject(thread, INFINITE);
    CloseHandle(thread);
}

#else
#include <pthread.h>
#include <sched.h>

/* These leave the signal mask alone, which saves a system call. */
#define SET_JUMP(buffer) _setjmp(buffer)
#define JUMP(buffer) _longjmp(buffer, 1)

typedef pthread_t Thread;
typedef void *ThreadResult;
#define THREAD_CALL

typedef struct {
    pthread_mutex_t lock;
    pthread_cond_t changed;
} Monitor;

#define NEW_MONITOR {PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER}

static inline void enter(Monitor *m) { pthread_mutex_lock(&m->lock); }
static inline void leave(Monitor *m) { pthread_mutex_unlock(&m->lock); }
static inline void wake_one(Monitor *m) { pthread_cond_signal(&m->changed); }
static inline void wake_all(Monitor *m) { pthread_cond_broadcast(&m->changed); }
static inline void wait_for_news(Monitor *m) { pthread_cond_wait(&m->changed, &m->lock); }

static inline void destroy_monitor(Monitor *m) {
    pthread_cond_destroy(&m->changed);
    pthread_mutex_destroy(&m->lock);
}

/* Linux may leave a new thread waiting on its maker's core for milliseconds. Barring that core for
 * a moment moves it at once. */
static inline void move_elsewhere(Thread thread) {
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

static inline bool start_thread(Thread *thread, ThreadResult (*run)(void *), void *argument) {
    pthread_attr_t attributes;
    if (pthread_attr_init(&attributes)) return false;
    bool started = !pthread_attr_setstacksize(&attributes, THREAD_STACK_BYTES) &&
                   !pthread_create(thread, &attributes, run, argument);
    pthread_attr_destroy(&attributes);
    if (started) move_elsewhere(*thread);
    return started;
}

static inline void join_thread(Thread thread) { pthread_join(thread, NULL); }

#endif
#endif
