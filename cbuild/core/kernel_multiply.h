/* Small and thin products, read in place. BLAS copies its operands first, which at these sizes
 * costs about as much as the arithmetic. Included by kernels.h. */

typedef struct {
    idx k;
    double alpha;
    idx row_step, col_step, ldb, ldc;
} Shape;

enum { DEPTH = 128, HEIGHT = 64 }; /* pieces that stay in the nearest caches */

/* Defines multiply_columns, for two columns or more. */
#ifdef HAS_AVX512
#include "kernel_tiles_avx512.h"
#else
#include "kernel_tiles.h"
#endif

SPECIALIZED void dot_rows(const int rows, Shape s, const double *a, const double *x, double *y) {
    Lanes sum[4];
    EACH(i, rows) sum[i] = (Lanes){0};
    idx p = 0;
    for (; p + LANES <= s.k; p += LANES)
        EACH(i, rows) sum[i] += AT(a + i * s.row_step + p) * AT(x + p);
    double total[4];
    EACH(i, rows) total[i] = TOTAL(sum[i]);
    for (; p < s.k; p++)
        EACH(i, rows) total[i] += a[i * s.row_step + p] * x[p];
    EACH(i, rows) y[i * s.ldc] += s.alpha * total[i];
}

SPECIALIZED void sum_columns(const int vectors, Shape s, const double *a, const double *x,
                             double *y) {
    Lanes sum[4];
    EACH(j, vectors) sum[j] = (Lanes){0};
    for (idx p = 0; p < s.k; p++, a += s.col_step)
        EACH(j, vectors) sum[j] += x[p] * AT(a + j * LANES);
    EACH(j, vectors)
        EACH(l, LANES) y[(j * LANES + l) * s.ldc] += s.alpha * sum[j][l];
}

/* One column of the product, vectorized along whichever way a is contiguous. */
static void multiply_vector(idx m, Shape s, const double *a, const double *x, double *y) {
    idx i = 0;
    if (s.col_step == 1) {
        for (; i + 4 <= m; i += 4) dot_rows(4, s, a + i * s.row_step, x, y + i * s.ldc);
        for (; i < m; i++) dot_rows(1, s, a + i * s.row_step, x, y + i * s.ldc);
        return;
    }
    for (; i + 16 <= m; i += 16) sum_columns(4, s, a + i, x, y + i * s.ldc);
    for (; i + 8 <= m; i += 8) sum_columns(2, s, a + i, x, y + i * s.ldc);
    for (; i + 4 <= m; i += 4) sum_columns(1, s, a + i, x, y + i * s.ldc);
    if (i == m) return;
    double total[3] = {0};
    idx second = min_idx(i + 1, m - 1), third = m - 1;
    for (idx p = 0; p < s.k; p++, a += s.col_step) {
        total[0] += a[i] * x[p];
        total[1] += a[second] * x[p];
        total[2] += a[third] * x[p];
    }
    for (idx l = 0; i + l < m; l++) y[(i + l) * s.ldc] += s.alpha * total[l];
}

static void multiply(idx m, idx n, idx k, double alpha, Operand a, const double *b, idx ldb,
                     double *c, idx ldc) {
    for (idx p = 0; p < k; p += DEPTH) {
        Shape s = {min_idx(DEPTH, k - p), alpha, a.row_step, a.col_step, ldb, ldc};
        const double *rows = b + p * ldb;
        double column[DEPTH];
        if (n == 1 && ldb > 1) {
            for (idx l = 0; l < s.k; l++) column[l] = rows[l * ldb];
            rows = column;
        }
        for (idx i = 0; i < m; i += HEIGHT) {
            const double *piece = a.at + i * a.row_step + p * a.col_step;
            idx height = min_idx(HEIGHT, m - i);
            if (n > 1) multiply_columns(height, n, s, piece, rows, c + i * ldc);
            else multiply_vector(height, s, piece, rows, c + i * ldc);
        }
    }
}
