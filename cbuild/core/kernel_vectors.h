/* Gram-Schmidt on contiguous vectors, whose length m is a multiple of VECTOR_UNIT.
 * Included by kernels.h. */

/* out[c] = the product of q with vector c of a, for up to four. */
SPECIALIZED void overlaps_with(const int count, idx m, const double *a, const double *q,
                               double *out) {
    Wide sum[4];
    EACH(c, 4) sum[c] = (Wide){0};
    for (idx i = 0; i < m; i += WIDTH)
        EACH(c, count) sum[c] += WIDE_AT(q + i) * WIDE_AT(a + c * m + i);
    Lanes parts[4];
    EACH(c, 4) parts[c] = FOLDED(sum[c]), out[c] = 0;
    add_totals(parts, out);
}

SPECIALIZED void deflate_some(const int count, idx m, double *a, const double *q, double *norms) {
    double overlaps[4], totals[4] = {0};
    overlaps_with(count, m, a, q, overlaps);
    Wide sum[4];
    EACH(c, 4) sum[c] = (Wide){0};
    for (idx i = 0; i < m; i += WIDTH) {
        Wide along = WIDE_AT(q + i);
        EACH(c, count) {
            Wide x = WIDE_AT(a + c * m + i) - overlaps[c] * along;
            WIDE_AT(a + c * m + i) = x;
            sum[c] += x * x;
        }
    }
    Lanes parts[4];
    EACH(c, 4) parts[c] = FOLDED(sum[c]);
    add_totals(parts, totals);
    EACH(c, count) norms[c] = totals[c];
}

static void deflate_vectors(idx count, idx m, double *a, const double *q, double *norms) {
    idx c = 0;
    for (; c + 4 <= count; c += 4) deflate_some(4, m, a + c * m, q, norms + c);
    if (count - c == 3) deflate_some(3, m, a + c * m, q, norms + c);
    else if (count - c == 2) deflate_some(2, m, a + c * m, q, norms + c);
    else if (count - c == 1) deflate_some(1, m, a + c * m, q, norms + c);
}

SPECIALIZED void project_some(const int count, idx m, const double *basis, double *x) {
    double overlaps[4];
    overlaps_with(count, m, basis, x, overlaps);
    for (idx i = 0; i < m; i += WIDTH) {
        Wide rest = WIDE_AT(x + i);
        EACH(c, count) rest -= overlaps[c] * WIDE_AT(basis + c * m + i);
        WIDE_AT(x + i) = rest;
    }
}

static double orthogonalize(idx count, idx m, const double *basis, double *x) {
    idx c = 0;
    for (; c + 4 <= count; c += 4) project_some(4, m, basis + c * m, x);
    if (count - c == 3) project_some(3, m, basis + c * m, x);
    else if (count - c == 2) project_some(2, m, basis + c * m, x);
    else if (count - c == 1) project_some(1, m, basis + c * m, x);
    double squared[4];
    overlaps_with(1, m, x, x, squared);
    return squared[0];
}
