/* For a BLAS whose thread count belongs to the calling thread, as in MKL and OpenMP builds.
 * cffi reads this file without its preprocessor lines, so keep to plain declarations. */
#ifndef QH_BLAS_THREADS_H
#define QH_BLAS_THREADS_H

/* From now on, every thread holds this count at one while it works for the core.
 * `set` takes an int. `get` returns the count, or is NULL if `set` returns the one it replaces.
 * Only one thread at a time may call this. */
void qh_hold_blas_threads(void *get, void *set);

#endif
