/* Small and thin products, read in place. BLAS copies its operands first, which at these sizes
 * costs about as much as the arithmetic. Included by kernels.h. */

typedef struct {
    idx k;
    double alpha;
    idx row_step, col_step, ldb, ldc;
} Shape;

/* A tile of rows x vectors. The last vector starts at column `last`, and overlaps its neighbour
 * where the width is not whole lanes; the shared columns get the same value twice. */
SPECIALIZED void tile(const int rows, const int vectors, Shape s, const double *a, const double *b,
                      double *c, idx last) {
    Lanes sum[8][3];
    EACH(i, rows)
        EACH(j, vectors) sum[i][j] = (Lanes){0};
    for (idx p = 0; p < s.k; p++, a += s.col_step, b += s.ldb) {
        Lanes row[3];
        EACH(j, vectors) row[j] = AT(b + (j == vectors - 1 ? last : j * LANES));
        EACH(i, rows)
            EACH(j, vectors) sum[i][j] += a[i * s.row_step] * row[j];
    }
    EACH(i, rows) {
        double *out = c + i * s.ldc;
        EACH(j, vectors)
            sum[i][j] = AT(out + (j == vectors - 1 ? last : j * LANES)) + s.alpha * sum[i][j];
        EACH(j, vectors) AT(out + (j == vectors - 1 ? last : j * LANES)) = sum[i][j];
    }
}

SPECIALIZED void strip(const int vectors, idx m, Shape s, const double *a, const double *b,
                       double *c, idx last) {
    /* Narrow tiles are taller, to keep enough additions in flight. */
    const int tall = vectors == 1 ? 8 : vectors == 2 ? 6 : 4;
    idx i = 0;
    for (; tall > 4 && i + tall <= m && (m - i - tall > 2 || m - i == tall); i += tall)
        tile(tall, vectors, s, a + i * s.row_step, b, c + i * s.ldc, last);
    for (; i + 4 <= m; i += 4) tile(4, vectors, s, a + i * s.row_step, b, c + i * s.ldc, last);
    a += i * s.row_step, c += i * s.ldc;
    if (m - i == 3) tile(3, vectors, s, a, b, c, last);
    else if (m - i == 2) tile(2, vectors, s, a, b, c, last);
    else if (m - i == 1) tile(1, vectors, s, a, b, c, last);
}

static void multiply_wide(idx m, idx n, Shape s, const double *a, const double *b, double *c) {
    while (n > 0) {
        /* Never leave a single vector, which would have nothing to overlap. */
        idx width = n <= 12 ? n : n <= 16 ? 8 : 12;
        if (width > 8) strip(3, m, s, a, b, c, width - LANES);
        else if (width > 4) strip(2, m, s, a, b, c, width - LANES);
        else strip(1, m, s, a, b, c, 0);
        n -= width, b += width, c += width;
    }
}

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

enum { DEPTH = 128, HEIGHT = 64 }; /* pieces that stay in the nearest caches */

/* Two or three columns, padded to one vector. */
static void multiply_narrow(idx m, idx n, Shape s, const double *a, const double *b, double *c) {
    Lanes padded[DEPTH], sums[HEIGHT];
    for (idx p = 0; p < s.k; p++, b += s.ldb) padded[p] = (Lanes){b[0], b[1], b[n - 1], 0};
    memset(sums, 0, m * sizeof *sums);
    Shape inner = s;
    inner.ldb = inner.ldc = LANES;
    multiply_wide(m, LANES, inner, a, (double *)padded, (double *)sums);
    for (idx i = 0; i < m; i++, c += s.ldc) {
        c[0] += sums[i][0], c[1] += sums[i][1];
        if (n == 3) c[2] += sums[i][2];
    }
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
            if (n >= LANES) multiply_wide(height, n, s, piece, rows, c + i * ldc);
            else if (n > 1) multiply_narrow(height, n, s, piece, rows, c + i * ldc);
            else multiply_vector(height, s, piece, rows, c + i * ldc);
        }
    }
}
