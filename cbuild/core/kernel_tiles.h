/* The tiles of a product, in vectors of four doubles. */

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

static void multiply_columns(idx m, idx n, Shape s, const double *a, const double *b, double *c) {
    (n >= LANES ? multiply_wide : multiply_narrow)(m, n, s, a, b, c);
}
