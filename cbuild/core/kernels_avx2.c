/* The inner loops for AVX2 with FMA, used only where the processor reports both. */
#include <math.h>
#include <string.h>

#include "dense.h"
#include "resolvent.h"

#if defined(__x86_64__)
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#define KERNELS qh_avx2_kernels
#define BLAS_FROM 96
#include "kernels.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
