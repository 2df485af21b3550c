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

/* The widest vector that there is, and the sum of its halves if it is wider than Lanes. */
#ifdef HAS_AVX512
enum { WIDTH = 8 };
#define FOLDED(x) ((Lanes)_mm512_castpd512_pd256(x) + (Lanes)_mm512_extractf64x4_pd(x, 1))
#else
enum { WIDTH = 4 };
#define FOLDED(x) (x)
#endif
typedef double Wide __attribute__((vector_size(8 * WIDTH)));
typedef double LooseWide __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
#define WIDE_AT(pointer) (*(LooseWide *)(pointer))

/* out[c] += the sum of the lanes of part[c], for four values of c. */
SPECIALIZED void add_totals(const Lanes *part, double *out) {
    Lanes first = PICK(part[0], part[1], 0, 4, 2, 6) + PICK(part[0], part[1], 1, 5, 3, 7);
    Lanes second = PICK(part[2], part[3], 0, 4, 2, 6) + PICK(part[2], part[3], 1, 5, 3, 7);
    AT(out) += PICK(first, second, 0, 1, 4, 5) + PICK(first, second, 2, 3, 6, 7);
}

#endif
