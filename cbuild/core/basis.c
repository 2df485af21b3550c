/* Gram-Schmidt with column pivoting, which stops at the threshold. */
#include "basis.h"

#include <math.h>

/* The share of the threshold for what the basis misses. */
static const double BASIS_SHARE = 0.5;
/* Rounding leaves errors of about this times the Frobenius norm, and they have full rank.
 * The entries of a sketch are longer sums. */
static const double FORMED_NOISE = 5e-16, SKETCH_NOISE = 1.2e-15;

static idx largest_at(const double *values, idx n, double *total) {
    idx best = 0;
    double sum = 0, largest = values[0];
    for (idx j = 0; j < n; j++) {
        sum += values[j];
        if (values[j] > largest) largest = values[j], best = j;
    }
    *total = sum;
    return best;
}

static double squared_norm(idx m, const double *q) {
    double squared = 0;
    qh_kernels->multiply(1, 1, m, 1, plain(q, m), q, 1, &squared, 1);
    return squared;
}

/* Make row `rank` of q orthogonal to those before it; returns its squared norm. */
static double reorthogonalize(Worker *w, double *q, idx rank, idx m) {
    Mark mark = w->top;
    double *next = q + rank * m, *overlaps = qh_zeros(w, rank);
    w->operations += 4 * rank * m;
    qh_kernels->multiply(rank, 1, m, 1, plain(q, m), next, 1, overlaps, 1);
    qh_kernels->multiply(m, 1, rank, -1, transposed(q, m), overlaps, 1, next, 1);
    qh_release(w, mark);
    return squared_norm(m, next);
}

static void deflate(Worker *w, Panel a, const double *q, double settled, double *weights,
                    double *norms) {
    w->operations += 4 * length(a.rows) * a.width;
    if (length(a.rows) * a.width > 1 << 16) qh_checkpoint(w);
    qh_kernels->deflate(length(a.rows), whole_lanes(a.width), a.at, a.ld, q, settled, weights,
                        norms);
}

static void normalize(idx m, double *q, double squared) {
    double reciprocal = 1 / sqrt(squared);
    for (idx i = 0; i < m; i++) q[i] *= reciprocal;
}

/* a = q^T weights, however orthogonal q comes out. */
static void factor_formed(Worker *w, Panel a, double goal, double *norms, Basis *basis) {
    idx m = length(a.rows), n = a.ld;
    for (; basis->rank < min_idx(m, a.width); basis->rank++) {
        double total, *q = basis->q + basis->rank * m;
        idx pivot = largest_at(norms, n, &total);
        if (total <= goal) break;
        for (idx i = 0; i < m; i++) q[i] = a.at[i * n + pivot];
        double squared = squared_norm(m, q);
        if (squared == 0) break;
        normalize(m, q, squared);
        deflate(w, a, q, 0.25 * goal / (double)n, basis->weights + basis->rank * n, norms);
    }
}

/* Take the basis out of the columns of a. Twice is enough, and goes at the speed of products. */
static void project_out(Worker *w, const Basis *basis, Panel a, double *norms) {
    Mark mark = w->top;
    idx m = length(a.rows), n = a.width;
    for (int pass = 0; pass < 2; pass++) {
        double *overlaps = qh_zeros(w, basis->rank * n);
        qh_multiply(w, basis->rank, n, m, 1, plain(basis->q, m), plain(a.at, a.ld), overlaps, n);
        qh_multiply(w, m, n, basis->rank, -1, transposed(basis->q, m), plain(overlaps, n), a.at,
                    a.ld);
    }
    for (idx j = 0; j < n; j++) norms[j] = 0;
    for (idx i = 0; i < m; i++)
        for (idx j = 0; j < n; j++) norms[j] += a.at[i * a.ld + j] * a.at[i * a.ld + j];
    qh_release(w, mark);
}

/* Each unused column estimates all that q misses. T^T q needs q to be exactly orthogonal.
 * The columns in use are [first, first + active); those before them wait their turn. */
static void factor_sketch(Worker *w, Panel a, double goal, double *norms, Basis *basis) {
    enum { FEWEST_ACTIVE = 12, INTAKE = 24 };
    idx m = length(a.rows), n = a.ld, first = n > SKETCH_WINDOW ? n - INTAKE - FEWEST_ACTIVE : 0;
    for (idx cleaned_at = 0; basis->rank < min_idx(m, n);) {
        idx active = n - first - basis->rank;
        if (first && active <= FEWEST_ACTIVE) {
            idx count = min_idx(INTAKE, first);
            first -= count, active += count;
            project_out(w, basis, (Panel){a.at + first, a.rows, count, n}, norms + first);
        }
        Panel window = {a.at + first, a.rows, active, n};
        double total, *q = basis->q + basis->rank * m, *sizes = norms + first;
        idx pivot = largest_at(sizes, active, &total);
        if (total <= goal * (double)active) break;
        for (idx i = 0; i < m; i++) q[i] = window.at[i * n + pivot];
        double squared = reorthogonalize(w, basis->q, basis->rank, m);
        if (!(squared > 0.25 * sizes[pivot])) {
            /* What is left is mostly rounding errors along the basis, and no new direction. */
            if (cleaned_at == basis->rank) break;
            cleaned_at = basis->rank;
            project_out(w, basis, window, sizes);
            continue;
        }
        window.width--;
        for (idx i = 0; i < m; i++) window.at[i * n + pivot] = window.at[i * n + window.width];
        normalize(m, q, squared);
        deflate(w, window, q, -1, basis->weights, sizes);
        basis->rank++;
    }
}

Basis qh_find_basis(Worker *w, Panel a, bool sketch, Accuracy accuracy) {
    idx m = length(a.rows), n = a.ld;
    double size = qh_kernels->norm(m, n, a.at, n), total;
    if (!isfinite(size)) qh_fail(w, QH_NOT_FINITE);
    double copies = sketch ? (double)n : 1, noise = sketch ? SKETCH_NOISE : FORMED_NOISE;
    if (size < 1e-305 ||
        size * sqrt((double)m / copies) < BASIS_TRIM_SHARE * accuracy.eps * accuracy.scale)
        return (Basis){0};

    Basis basis = {.factor = ldexp(1, -(int)min_idx(ilogb(size), 1000))};
    double *row_norms = qh_scratch(w, m, sizeof(double)), *norms = qh_scratch(w, n, sizeof(double));
    qh_kernels->scale_and_measure(m, n, a.at, basis.factor, row_norms, norms);
    double own_scale = sqrt(row_norms[largest_at(row_norms, m, &total)] / copies);
    basis.threshold = accuracy.eps * larger(accuracy.scale * basis.factor, own_scale);
    double goal = larger(BASIS_SHARE * basis.threshold, noise * sqrt(total / copies));

    basis.rows = qh_trim(a.rows, row_norms, copies * pow(BASIS_TRIM_SHARE * basis.threshold, 2));
    a = within(a, basis.rows);
    m = length(basis.rows);
    idx max_rank = min_idx(m, a.width);
    basis.q = qh_scratch(w, max_rank * m, sizeof(double));
    basis.weights = qh_scratch(w, sketch ? n : max_rank * n, sizeof(double));
    (sketch ? factor_sketch : factor_formed)(w, a, goal * goal, norms, &basis);
    return basis;
}
