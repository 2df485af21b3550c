#include "numbers.h"

#include <string.h>

/* A complex product is a real one, in which each row of b is followed by i times that row. */
void qh_add_numbers_product(Worker *w, int parts, idx m, idx n, idx k, const double *a, idx lda,
                            const double *b, idx ldb, double *c, idx ldc) {
    Mark mark = w->top;
    if (parts == 2) {
        double *both = qh_scratch(w, 4 * k * n, sizeof *both);
        for (idx l = 0; l < k; l++) {
            const double *row = b + 2 * l * ldb;
            double *turned = (double *)memcpy(both + 4 * l * n, row, 2 * n * sizeof *row) + 2 * n;
            for (idx j = 0; j < 2 * n; j += 2) turned[j] = -row[j + 1], turned[j + 1] = row[j];
        }
        b = both, ldb = n;
    }
    qh_multiply(w, m, parts * n, parts * k, 1, plain(a, parts * lda), plain(b, parts * ldb), c,
                parts * ldc);
    qh_release(w, mark);
}

enum { SMALL = 8 };

/* Gauss and Jordan's way, in place, with each pivot from the sum of its row. */
static void invert_small(Worker *w, idx n, Number *a) {
    for (idx j = 0; j < n; j++) {
        Number *row = a + j * (n + 1), pivot = {0, 0};
        for (idx l = j + 1; l <= n; l++) pivot = plus(pivot, row[l]);
        Number reciprocal = reciprocal_of(w, pivot);
        row[j] = (Number){1, 0};
        for (idx l = 0; l <= n; l++) row[l] = times(row[l], reciprocal);
        for (Number *other = a; other < a + n * (n + 1); other += n + 1) {
            if (other == row) continue;
            Number factor = other[j];
            other[j] = (Number){0, 0};
            for (idx l = 0; l <= n; l++) other[l] = plus(other[l], times(factor, row[l]));
        }
    }
}

static void copy_block(idx bytes, idx rows, const double *from, idx from_step, double *to,
                       idx to_step) {
    for (idx i = 0; i < rows; i++) memcpy(to + i * to_step, from + i * from_step, bytes);
}

/* The n rows of `rates` end in their sums, and are overwritten. `out` is zero to begin with. */
static void invert_complex(Worker *w, idx n, double *rates, double *out, idx ld) {
    if (n <= SMALL) {
        invert_small(w, n, (Number *)rates);
        copy_block(n * sizeof(Number), n, rates, 2 * (n + 1), out, 2 * ld);
        return;
    }
    Mark mark = w->top;
    idx p = n / 2, b = n - p;
    double *first = qh_scratch(w, 2 * p * (n + 1), sizeof *first), *lower = rates + 2 * p * (n + 1);
    double *rest = qh_scratch(w, 2 * b * (b + 1), sizeof *rest), *entering = qh_zeros(w, 2 * b * p);
    qh_eliminate_numbers(w, 2, n, p, rates, first);
    copy_block((b + 1) * sizeof(Number), b, lower + 2 * p, 2 * (n + 1), rest, 2 * (b + 1));
    invert_complex(w, b, rest, out + 2 * p * (ld + 1), ld);
    qh_add_numbers_product(w, 2, b, p, p, lower, n + 1, first, n + 1, entering, p);
    qh_add_numbers_product(w, 2, b, p, b, out + 2 * p * (ld + 1), ld, entering, p, out + 2 * p * ld,
                           ld);
    copy_block(p * sizeof(Number), p, first, 2 * (n + 1), out, 2 * ld);
    qh_add_numbers_product(w, 2, p, n, b, first + 2 * p, n + 1, out + 2 * p * ld, ld, out, ld);
    qh_release(w, mark);
}

static void invert_pivots(Worker *w, int parts, idx size, idx n, const double *rates, double *out) {
    Mark mark = w->top;
    idx step = parts * (size + 1);
    double *own = qh_scratch(w, parts * n * (n + 1), sizeof *own), *sums = qh_zeros(w, parts * n);
    for (idx i = 0; i < n; i++)
        for (int part = 0; part < parts; part++)
            for (idx j = parts * n + part; j < step; j += parts)
                sums[parts * i + part] += rates[i * step + j];
    if (parts == 2) {
        copy_block(n * sizeof(Number), n, rates, step, own, 2 * (n + 1));
        copy_block(sizeof(Number), n, sums, 2, own + 2 * n, 2 * (n + 1));
        invert_complex(w, n, own, out, size + 1);
    } else {
        for (idx i = 0; i < n; i++)
            for (idx j = 0; j < n; j++) own[i * n + j] = -rates[i * step + j];
        qh_invert(w, n, own, sums);
        copy_block(n * sizeof *own, n, own, n, out, step);
    }
    qh_release(w, mark);
}

void qh_eliminate_numbers(Worker *w, int parts, idx size, idx pivots, double *rates, double *out) {
    idx ld = size + 1, rest = ld - pivots, beside = parts * pivots;
    double *lower = rates + beside * ld;
    if (!pivots) return;
    memset(out, 0, beside * ld * sizeof *out);
    invert_pivots(w, parts, size, pivots, rates, out);
    qh_add_numbers_product(w, parts, pivots, rest, pivots, out, ld, rates + beside, ld,
                           out + beside, ld);
    qh_add_numbers_product(w, parts, rest - 1, rest, pivots, lower, ld, out + beside, ld,
                           lower + beside, ld);
}
