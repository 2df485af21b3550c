/* Vectors of four doubles, in the vector extension of GCC and Clang.
 * These are macros because the ABI of a function on vectors depends on the instruction set. */
#ifndef QH_LANES_H
#define QH_LANES_H
#include <stdint.h>

typedef double Lanes __attribute__((vector_size(32)));
typedef double LooseLanes __attribute__((vector_size(32), aligned(8), may_alias));
typedef int64_t LaneBits __attribute__((vector_size(32)));

#define AT(pointer) (*(LooseLanes *)(pointer))
#define ABS(x) ((Lanes)((LaneBits)(x) & INT64_MAX))
#define TOTAL(x) (((x)[0] + (x)[2]) + ((x)[1] + (x)[3]))
#define MAX(x, y) ((Lanes)(((LaneBits)(x) & ((x) > (y))) | ((LaneBits)(y) & ~((x) > (y)))))
#define GATHER(maxima, x, y) ((maxima) ? MAX(x, y) : (x) + (y))

#ifdef __clang__
#define PICK(x, y, a, b, c, d) __builtin_shufflevector(x, y, a, b, c, d)
#else
#define PICK(x, y, a, b, c, d) __builtin_shuffle(x, y, (LaneBits){a, b, c, d})
#endif

/* For loops whose bounds are constants at each use, so that their arrays become registers. */
#define SPECIALIZED static inline __attribute__((always_inline))
#ifdef __clang__
/* Given a count, Clang would unroll by it before the bound is known, and keep the rest as a loop.
 */
#define EACH(i, n) _Pragma("clang loop unroll(full)") for (int i = 0; i < (n); i++)
#else
#define EACH(i, n) _Pragma("GCC unroll 8") for (int i = 0; i < (n); i++)
#endif

#endif
