/* Gram-Schmidt with column pivoting, which stops at the threshold. */
#include "basis.h"

#include <math.h>
#include <string.h>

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

static void normalize(idx m, const double *x, double squared, double *q) {
    double reciprocal = 1 / sqrt(squared);
    for (idx i = 0; i < m; i++) q[i] = reciprocal * x[i];
}

/* a = q^T weights, however orthogonal q comes out. */
static void factor_formed(Worker *w, Panel a, double goal, double *norms, Basis *basis) {
    idx m = basis->stride = length(a.rows), n = a.ld, max_rank = min_idx(m, a.width);
    basis->q = qh_scratch(w, max_rank * m, sizeof(double));
    basis->weights = qh_scratch(w, max_rank * n, sizeof(double));
    for (; basis->rank < max_rank; basis->rank++) {
        double total, *q = basis->q + basis->rank * m;
        idx pivot = largest_at(norms, n, &total);
        if (total <= goal) break;
        for (idx i = 0; i < m; i++) q[i] = a.at[i * n + pivot];
        double squared = squared_norm(m, q);
        if (squared == 0) break;
        normalize(m, q, squared, q);
        w->operations += 4 * m * a.width;
        if (m * a.width > 1 << 16) qh_checkpoint(w);
        qh_kernels->deflate(m, whole_lanes(a.width), a.at, n, q, 0.25 * goal / (double)n,
                            basis->weights + basis->rank * n, norms);
    }
}

/* Take the basis out of `count` vectors. Twice is enough, and goes at the speed of products. */
static void project_out(Worker *w, const Basis *basis, idx count, double *vectors, double *norms) {
    Mark mark = w->top;
    idx m = basis->stride, k = basis->rank;
    for (int pass = 0; pass < 2; pass++) {
        double *overlaps = qh_zeros(w, k * count);
        qh_multiply(w, k, count, m, 1, plain(basis->q, m), transposed(vectors, m), overlaps, count);
        qh_multiply(w, count, m, k, -1, transposed(overlaps, count), plain(basis->q, m), vectors,
                    m);
    }
    for (idx j = 0; j < count; j++) norms[j] = squared_norm(m, vectors + j * m);
    qh_release(w, mark);
}

/* Each unused column estimates all that q misses. T^T q needs q to be exactly orthogonal.
 * The columns are made contiguous, and become the basis in place. Those in use are [rank, stop),
 * and the later ones wait their turn. */
static void factor_sketch(Worker *w, Panel a, double goal, double *norms, Basis *basis) {
    enum { FEWEST_ACTIVE = 12, INTAKE = 24 };
    idx rows = length(a.rows), n = a.ld, stop = n > SKETCH_WINDOW ? INTAKE + FEWEST_ACTIVE : n;
    idx m = basis->stride = (rows + VECTOR_UNIT - 1) / VECTOR_UNIT * VECTOR_UNIT;
    double *columns = basis->q = qh_scratch(w, n * m, sizeof(double));
    double *next = qh_scratch(w, m, sizeof *next);
    for (idx j = 0; j < n; j++) memset(columns + j * m + rows, 0, (m - rows) * sizeof(double));
    qh_kernels->transpose(rows, n, a.at, n, columns, m);
    for (idx cleaned_at = 0, k; (k = basis->rank) < min_idx(rows, n);) {
        if (stop < n && stop - k <= FEWEST_ACTIVE) {
            idx count = min_idx(INTAKE, n - stop);
            project_out(w, basis, count, columns + stop * m, norms + stop);
            stop += count;
        }
        double total, *q = columns + k * m;
        idx active = stop - k, pivot = k + largest_at(norms + k, active, &total);
        if (total <= goal * (double)active) break;
        memcpy(next, columns + pivot * m, m * sizeof *next);
        double squared = qh_kernels->orthogonalize(k, m, columns, next);
        if (!(squared > 0.25 * norms[pivot])) {
            /* What is left is mostly rounding errors along the basis, and no new direction. */
            if (cleaned_at == k) break;
            cleaned_at = k;
            project_out(w, basis, active, q, norms + k);
            continue;
        }
        if (pivot != k) memcpy(columns + pivot * m, q, m * sizeof *q);
        normalize(m, next, squared, q);
        w->operations += 4 * m * (stop - 1);
        if (m * active > 1 << 16) qh_checkpoint(w);
        qh_kernels->deflate_vectors(active - 1, m, q + m, q, norms + k + 1);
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
    (sketch ? factor_sketch : factor_formed)(w, within(a, basis.rows), goal * goal, norms, &basis);
    return basis;
}
