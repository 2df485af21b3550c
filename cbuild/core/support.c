/* Dense products on the rows and columns that are not zero. A level often changes from few phases,
 * or into few, and elimination keeps such zeros. */
#include <math.h>

#include "dense.h"

/* Below this size, or above this share of the work, the copies cost more than they save. */
enum { SMALLEST_SEARCHED = 128 };
static const double LARGEST_SHARE = 0.75;

typedef struct {
    idx *at, count;
} Places;

/* The absolute sums. */
typedef struct {
    double *rows, *cols;
} Support;

static Support support_of(Worker *w, idx n, const double *a) {
    Support s = {qh_zeros(w, n), qh_zeros(w, n)};
    double *ones = qh_scratch(w, n, sizeof *ones);
    for (idx j = 0; j < n; j++) ones[j] = 1;
    for (idx i = 0; i < n; i++, a += n) {
        qh_kernels->weigh_rows(1, n, a, n, ones, s.rows + i);
        if (s.rows[i] != 0)
            for (idx j = 0; j < n; j++) s.cols[j] += fabs(a[j]);
    }
    return s;
}

/* Where neither size is zero. */
static Places in_both(Worker *w, idx n, const double *first, const double *second) {
    Places places = {qh_scratch(w, n, sizeof(idx)), 0};
    for (idx i = 0; i < n; i++)
        if (first[i] != 0 && second[i] != 0) places.at[places.count++] = i;
    return places;
}

static double *gathered(Worker *w, idx n, const double *a, Places rows, Places cols) {
    double *part = qh_scratch(w, rows.count * cols.count, sizeof *part), *to = part;
    for (idx i = 0; i < rows.count; i++)
        for (idx j = 0; j < cols.count; j++) *to++ = a[rows.at[i] * n + cols.at[j]];
    return part;
}

static bool multiply_on_support(Worker *w, idx n, double alpha, const double *a, const double *b,
                                double *c) {
    Support left = support_of(w, n, a), right = support_of(w, n, b);
    Places rows = in_both(w, n, left.rows, left.rows), cols = in_both(w, n, right.cols, right.cols);
    Places inner = in_both(w, n, left.cols, right.rows);
    double work = (double)rows.count * (double)cols.count * (double)inner.count;
    if (work > LARGEST_SHARE * pow((double)n, 3)) return false;
    double *product = qh_zeros(w, rows.count * cols.count);
    qh_multiply(w, rows.count, cols.count, inner.count, alpha,
                plain(gathered(w, n, a, rows, inner), inner.count),
                plain(gathered(w, n, b, inner, cols), cols.count), product, cols.count);
    for (idx i = 0; i < rows.count; i++)
        for (idx j = 0; j < cols.count; j++) c[rows.at[i] * n + cols.at[j]] += *product++;
    return true;
}

void qh_multiply_square(Worker *w, idx n, double alpha, const double *a, const double *b,
                        double *c) {
    Mark mark = w->top;
    if (n < SMALLEST_SEARCHED || !multiply_on_support(w, n, alpha, a, b, c))
        qh_multiply(w, n, n, n, alpha, plain(a, n), plain(b, n), c, n);
    qh_release(w, mark);
}
