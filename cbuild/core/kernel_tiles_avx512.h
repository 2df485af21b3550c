/* The tiles of a product, in vectors of eight doubles. A mask takes the place of padding. */

SPECIALIZED void tile(const int rows, const int vectors, Shape s, const double *a, const double *b,
                      double *c, __mmask8 last) {
    __m512d sum[8][4];
    EACH(i, rows)
        EACH(j, vectors) sum[i][j] = _mm512_setzero_pd();
    /* Two pointers and three multiples of the step reach all rows, and stay in registers. */
    const double *lower = a + 4 * s.row_step;
    for (idx p = s.k; p > 0; p--, a += s.col_step, lower += s.col_step, b += s.ldb) {
        __m512d row[4];
        EACH(j, vectors)
            row[j] = j == vectors - 1 ? _mm512_maskz_loadu_pd(last, b + j * WIDTH)
                                      : _mm512_loadu_pd(b + j * WIDTH);
        EACH(i, rows) {
            __m512d entry = _mm512_set1_pd((i < 4 ? a : lower)[i % 4 * s.row_step]);
            EACH(j, vectors) sum[i][j] = _mm512_fmadd_pd(entry, row[j], sum[i][j]);
        }
    }
    /* All loads come first: one that overlaps an earlier masked store would wait for it. */
    __m512d alpha = _mm512_set1_pd(s.alpha);
    EACH(i, rows)
        EACH(j, vectors) {
            __m512d old =
                _mm512_maskz_loadu_pd(j == vectors - 1 ? last : 0xff, c + i * s.ldc + j * WIDTH);
            sum[i][j] = _mm512_fmadd_pd(alpha, sum[i][j], old);
        }
    EACH(i, rows)
        EACH(j, vectors)
            _mm512_mask_storeu_pd(c + i * s.ldc + j * WIDTH, j == vectors - 1 ? last : 0xff,
                                  sum[i][j]);
}

/* Each tile is a function of its own: within one large function, compilers run out of registers. */
typedef void Tile(const Shape *s, const double *a, const double *b, double *c, __mmask8 last);

#define TILE(rows, vectors)                                                                        \
    static void tile_##rows##_##vectors(const Shape *s, const double *a, const double *b,          \
                                        double *c, __mmask8 last) {                                \
        tile(rows, vectors, *s, a, b, c, last);                                                    \
    }
#define NAME(rows, vectors) tile_##rows##_##vectors,
#define SIX_ROWS(X, v) X(1, v) X(2, v) X(3, v) X(4, v) X(5, v) X(6, v)
#define EIGHT_ROWS(X, v) SIX_ROWS(X, v) X(7, v) X(8, v)

// clang-format off
EIGHT_ROWS(TILE, 1) EIGHT_ROWS(TILE, 2) EIGHT_ROWS(TILE, 3) SIX_ROWS(TILE, 4)

static Tile *const tiles[4][8] = {
    {EIGHT_ROWS(NAME, 1)}, {EIGHT_ROWS(NAME, 2)}, {EIGHT_ROWS(NAME, 3)}, {SIX_ROWS(NAME, 4)}};
// clang-format on

static void strip(idx vectors, idx m, const Shape *s, const double *a, const double *b, double *c,
                  __mmask8 last) {
    idx tall = vectors == 4 ? 6 : 8;
    while (m > 0) {
        /* Never leave a tile too low to keep enough additions in flight. */
        idx rows = m <= tall ? m : m < tall + 4 ? (m + 1) / 2 : tall;
        tiles[vectors - 1][rows - 1](s, a, b, c, last);
        m -= rows, a += rows * s->row_step, c += rows * s->ldc;
    }
}

static void multiply_columns(idx m, idx n, Shape s, const double *a, const double *b, double *c) {
    while (n > 0) {
        idx width = n <= 4 * WIDTH ? n : n <= 6 * WIDTH ? 3 * WIDTH : 4 * WIDTH;
        __mmask8 last = (__mmask8)(0xff >> (-width & (WIDTH - 1)));
        strip((width + WIDTH - 1) / WIDTH, m, &s, a, b, c, last);
        n -= width, b += width, c += width;
    }
}
