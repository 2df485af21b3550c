/* The inner loops for AVX-512, used only where the processor reports it. */
#include <math.h>
#include <string.h>

#include "dense.h"
#include "resolvent.h"

#if defined(__x86_64__)
#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma,avx512f,avx512vl,avx512dq"))),        \
                             apply_to = function)
#else
#pragma GCC target("avx2,fma,avx512f,avx512vl,avx512dq")
#endif

#define KERNELS qh_avx512_kernels
#define BLAS_FROM 160
#define HAS_AVX512
#include "kernels.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
