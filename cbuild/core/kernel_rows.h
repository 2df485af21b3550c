/* A complex row times a complex matrix, which is read once and in order, since it seldom lies in
 * any cache. Included by kernels.h. */

typedef float Singles __attribute__((vector_size(16), aligned(4), may_alias));

SPECIALIZED void add_rows(const bool is_single, const int rows, idx n, const double *x,
                          const char *a, double *out) {
    const float *singles = (const float *)a;
    const double *doubles = (const double *)a;
    idx j = 0;
    for (; j + LANES <= n; j += LANES) {
        Lanes of_real = AT(out + j), of_imaginary = {0};
        EACH(i, rows) {
            Lanes own;
            if (is_single) own = __builtin_convertvector(*(Singles *)(singles + i * n + j), Lanes);
            else own = AT(doubles + i * n + j);
            of_real += x[2 * i] * own, of_imaginary += x[2 * i + 1] * own;
        }
        AT(out + j) =
            of_real + (Lanes){-1, 1, -1, 1} * PICK(of_imaginary, of_imaginary, 1, 0, 3, 2);
    }
    if (j == n) return;
    EACH(i, rows) {
        double re = is_single ? singles[i * n + j] : doubles[i * n + j];
        double im = is_single ? singles[i * n + j + 1] : doubles[i * n + j + 1];
        out[j] += x[2 * i] * re - x[2 * i + 1] * im,
            out[j + 1] += x[2 * i] * im + x[2 * i + 1] * re;
    }
}

SPECIALIZED void add_all_rows(const bool is_single, idx m, idx n, const double *x, const char *a,
                              double *out) {
    idx i = 0, bytes = n * (is_single ? sizeof(float) : sizeof(double));
    for (; i + 4 <= m; i += 4) add_rows(is_single, 4, n, x + 2 * i, a + i * bytes, out);
    if (i + 2 <= m) add_rows(is_single, 2, n, x + 2 * i, a + i * bytes, out), i += 2;
    if (i < m) add_rows(is_single, 1, n, x + 2 * i, a + i * bytes, out);
}

static void add_complex_rows(idx m, idx n, const double *x, const void *a, bool is_single,
                             double *out) {
    if (is_single) add_all_rows(true, m, 2 * n, x, a, out);
    else add_all_rows(false, m, 2 * n, x, a, out);
}
