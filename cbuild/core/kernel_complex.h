/* Complex arithmetic on LANES numbers at once, for kernel_resolvent.h. */

typedef struct {
    Lanes re, im;
} Pair;

#define LOAD(c) ((Pair){AT((c).re), AT((c).im)})
#define STORE(c, x) (AT((c).re) = (x).re, AT((c).im) = (x).im)
#define TIMES(x, y) ((Pair){(x).re * (y).re - (x).im * (y).im, (x).re * (y).im + (x).im * (y).re})
#define ADD_TIMES(sum, x, y)                                                                       \
    ((sum).re = (sum).re + (x).re * (y).re - (x).im * (y).im,                                      \
     (sum).im = (sum).im + (x).re * (y).im + (x).im * (y).re)
#define SIZE(x) (ABS((x).re) + ABS((x).im))

/* The loops over a wide band. With AVX-512, both parts of the numbers fill one register. */
#ifdef HAS_AVX512
typedef __m512d Whole;

#define WHOLE(c) _mm512_loadu_pd((c).re)
#define TWICE(part) _mm512_broadcast_f64x4(_mm256_loadu_pd(part))
#define SWAPPED(x) _mm512_shuffle_f64x2(x, x, 0x4e)
#define SIGNS ((Whole){-1, -1, -1, -1, 1, 1, 1, 1})

SPECIALIZED void combine_wide(idx n, const Complex *factor, const Complex *x, const Complex *z,
                              Complex *y) {
    Whole re = TWICE(factor->re), im = SIGNS * TWICE(factor->im);
    for (idx l = 0; l < n; l++) {
        Whole term = WHOLE(x[l]);
        _mm512_storeu_pd(y[l].re, WHOLE(z[l]) + re * term + im * SWAPPED(term));
    }
}

SPECIALIZED void dots_wide(const int count, idx n, const Complex *x, const Complex *y, idx ld,
                           idx step, Complex *out) {
    Whole by_re[4], by_im[4];
    EACH(c, count) by_re[c] = WHOLE(out[c]), by_im[c] = _mm512_setzero_pd();
    for (idx l = 0; l < n; l++) {
        Whole re = TWICE(x[l].re), im = TWICE(x[l].im);
        EACH(c, count) {
            Whole term = WHOLE(y[l * ld + c * step]);
            by_re[c] += re * term, by_im[c] += im * term;
        }
    }
    EACH(c, count) _mm512_storeu_pd(out[c].re, by_re[c] + SIGNS * SWAPPED(by_im[c]));
}
#endif

/* Loops shorter than this gain nothing from wider registers. */
enum { LONG_LOOP = 4 };

/* y = z + factor x, where z is y or comes after it. */
SPECIALIZED void combine(idx n, const Complex *factor, const Complex *x, const Complex *z,
                         Complex *y) {
#ifdef HAS_AVX512
    if (n >= LONG_LOOP) {
        combine_wide(n, factor, x, z, y);
        return;
    }
#endif
    Pair f = LOAD(*factor);
    for (idx l = 0; l < n; l++) {
        Pair sum = LOAD(z[l]), term = LOAD(x[l]);
        ADD_TIMES(sum, f, term);
        STORE(y[l], sum);
    }
}

/* y += factor x */
SPECIALIZED void add_multiple(idx n, const Complex *factor, const Complex *x, Complex *y) {
    combine(n, factor, x, y, y);
}

/* x *= factor */
SPECIALIZED void multiply_all(idx n, const Complex *factor, Complex *x) {
    Pair f = LOAD(*factor);
    for (idx l = 0; l < n; l++) {
        Pair term = LOAD(x[l]), product = TIMES(f, term);
        STORE(x[l], product);
    }
}

/* out[c] += the sum over l < n of x[l] y[l * ld + c * step], for c < count, which is at most 4. */
SPECIALIZED void dots(const int count, idx n, const Complex *x, const Complex *y, idx ld, idx step,
                      Complex *out) {
#ifdef HAS_AVX512
    if (n >= LONG_LOOP) {
        dots_wide(count, n, x, y, ld, step, out);
        return;
    }
#endif
    Pair sum[4];
    EACH(c, count) sum[c] = LOAD(out[c]);
    for (idx l = 0; l < n; l++) {
        Pair factor = LOAD(x[l]);
        EACH(c, count) {
            Pair term = LOAD(y[l * ld + c * step]);
            ADD_TIMES(sum[c], factor, term);
        }
    }
    EACH(c, count) STORE(out[c], sum[c]);
}

/* Add to `count` entries of a row the multiples of the `width` rows after it. */
SPECIALIZED void recur(idx count, idx width, const Complex *steps, Complex *row) {
    idx c = 0;
    for (; c + 4 <= count; c += 4) dots(4, width, steps, row + count + c, count, 1, row + c);
    for (; c < count; c++) dots(1, width, steps, row + count + c, count, 1, row + c);
}
