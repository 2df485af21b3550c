/* Compress a sum of pieces T to one block q v^T, by Gram-Schmidt with column pivoting.
 * A small T is formed and factored as it is. A large one is sketched: q comes from T times random
 * columns, and then v = T^T q. */
#include <math.h>

#include "panel.h"

/* Shares of the threshold: for what the basis misses, and for the rows left off at each end. */
static const double BASIS_SHARE = 0.5, TRIM_SHARE = 0.1;
/* Rounding leaves errors of about this times the Frobenius norm, and they have full rank. */
static const double ROUNDING_NOISE = 5e-16;
/* A sketch starts with OVERSAMPLING more columns than expected, and must leave SPARE unused. */
enum { OVERSAMPLING = 7, SPARE = 5 };

typedef struct {
    Span rows; /* those that matter */
    idx rank;
    double *q;       /* rank x length(rows) */
    double *weights; /* rank x ld: the factored array is q^T weights / factor */
    double factor;   /* a power of two that keeps squares in range */
    double threshold;
} Basis;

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

/* Make row `rank` of q orthogonal to those before it; returns its squared norm. */
static double reorthogonalize(Worker *w, double *q, idx rank, idx m) {
    Mark mark = w->top;
    double *next = q + rank * m, *overlaps = qh_zeros(w, rank), squared = 0;
    qh_kernels->multiply(rank, 1, m, 1, plain(q, m), next, 1, overlaps, 1);
    qh_kernels->multiply(m, 1, rank, -1, transposed(q, m), overlaps, 1, next, 1);
    qh_kernels->multiply(1, 1, m, 1, plain(next, m), next, 1, &squared, 1);
    qh_release(w, mark);
    return squared;
}

/* Factor the array a, which is destroyed. In a sketch, each column estimates the whole of T. */
static Basis find_basis(Worker *w, Panel a, bool sketch, Accuracy accuracy) {
    idx m = length(a.rows), n = a.ld;
    double size = qh_kernels->norm(m, n, a.at, n), total;
    if (!isfinite(size)) qh_fail(w, QH_NOT_FINITE);
    double copies = sketch ? (double)n : 1;
    if (size < 1e-305 ||
        size * sqrt((double)m / copies) < TRIM_SHARE * accuracy.eps * accuracy.scale)
        return (Basis){0};

    Basis basis = {.factor = ldexp(1, -(int)min_idx(ilogb(size), 1000))};
    double *row_norms = qh_scratch(w, m, sizeof(double)), *norms = qh_scratch(w, n, sizeof(double));
    qh_kernels->scale_and_measure(m, n, a.at, basis.factor, row_norms, norms);
    double own_scale = sqrt(row_norms[largest_at(row_norms, m, &total)] / copies);
    basis.threshold = accuracy.eps * larger(accuracy.scale * basis.factor, own_scale);
    double goal = larger(BASIS_SHARE * basis.threshold, ROUNDING_NOISE * sqrt(total / copies));
    goal *= goal;

    basis.rows = qh_trim(a.rows, row_norms, copies * pow(TRIM_SHARE * basis.threshold, 2));
    a = within(a, basis.rows);
    m = length(basis.rows);
    idx max_rank = min_idx(m, a.width);
    basis.q = qh_scratch(w, max_rank * m, sizeof(double));
    basis.weights = qh_scratch(w, max_rank * n, sizeof(double));
    double settled = sketch ? 0 : 0.25 * goal / (double)n;

    for (idx cleaned_at = 0; basis.rank < max_rank;) {
        idx pivot = largest_at(norms, n, &total);
        if (total <= goal * (sketch ? (double)(n - basis.rank) : 1)) break;
        if (m * n > 1 << 16) qh_checkpoint(w);
        double *q = basis.q + basis.rank * m, squared = 0;
        for (idx i = 0; i < m; i++) q[i] = a.at[i * n + pivot];
        /* The weights reproduce a however orthogonal q is, but T^T q needs it to be exactly so. */
        if (sketch) squared = reorthogonalize(w, basis.q, basis.rank, m);
        else qh_kernels->multiply(1, 1, m, 1, plain(q, m), q, 1, &squared, 1);
        if (squared == 0 && !sketch) break;
        if (sketch && !(squared > 0.25 * norms[pivot])) {
            /* What is left is mostly rounding errors along the basis, and no new direction. */
            if (cleaned_at == basis.rank) break;
            for (cleaned_at = 0; cleaned_at < basis.rank; cleaned_at++)
                qh_kernels->deflate(m, n, a.at, basis.q + cleaned_at * m, 0, basis.weights, norms);
            continue;
        }
        double reciprocal = 1 / sqrt(squared);
        for (idx i = 0; i < m; i++) q[i] *= reciprocal;
        qh_kernels->deflate(m, n, a.at, q, settled, basis.weights + basis.rank++ * n, norms);
    }
    return basis;
}

static Panel basis_as_panel(Worker *w, Basis basis) {
    idx m = length(basis.rows);
    Panel u = {qh_scratch(w, m * basis.rank, sizeof(double)), basis.rows, basis.rank, basis.rank};
    qh_kernels->transpose(basis.rank, m, basis.q, m, u.at, u.ld);
    return u;
}

/* Keep u v^T / factor, without the rows of v that do not matter. v is contiguous. */
static void store(Worker *w, Basis basis, Panel u, Panel v, LowRank *out) {
    double allowance = pow(TRIM_SHARE * basis.threshold, 2);
    Span cols = v.rows;
    for (int end = 0; end < 2; end++)
        for (double sum = 0; length(cols); end ? cols.stop-- : cols.start++) {
            const double *row = row_of(v, end ? cols.stop - 1 : cols.start);
            for (idx j = 0; j < v.width; j++) sum += row[j] * row[j];
            if (!(sum <= allowance)) break;
        }
    qh_allocate_block(w, out, u.rows, cols, u.width);
    if (is_zero(out->u)) return;
    qh_copy_rows(u, out->u);
    const double *kept = row_of(v, cols.start), unscale = 1 / basis.factor;
    for (idx j = 0; j < length(cols) * v.width; j++) out->v.at[j] = unscale * kept[j];
}

static void truncate_formed(Worker *w, Pieces list, Span rows, Span cols, Accuracy accuracy,
                            LowRank *out) {
    Panel t = qh_new_panel(w, rows, whole_lanes(length(cols)));
    t.width = length(cols);
    qh_expand(w, list, rows, cols, t.at, t.ld);
    Basis basis = find_basis(w, t, false, accuracy);
    if (!basis.rank) return;
    Panel v = {qh_scratch(w, t.width * basis.rank, sizeof(double)), cols, basis.rank, basis.rank};
    qh_kernels->transpose(basis.rank, t.width, basis.weights, t.ld, v.at, v.ld);
    store(w, basis, basis_as_panel(w, basis), v, out);
}

/* y += alpha op(T) x, on the rows that x and y have. */
static void apply_pieces(Worker *w, Pieces list, bool transpose, double alpha, Panel x, Panel y) {
    for (const Piece *p = list.at; p < list.at + list.count; p++) {
        Mark mark = w->top;
        Panel in = transpose ? p->u : p->v, out = transpose ? p->v : p->u;
        Span shared = overlap(in.rows, x.rows);
        if (!length(shared)) continue;
        if (p->dense) {
            Operand entries = transpose ? transposed(row_of(p->u, shared.start), p->u.ld)
                                        : plain(p->u.at, p->u.ld);
            qh_multiply(w, length(out.rows), y.width, length(shared), alpha * p->alpha, entries,
                        plain(row_of(x, shared.start), x.ld), row_of(y, out.rows.start), y.ld);
        } else {
            double *inner = qh_zeros(w, in.width * x.width);
            qh_add_inner(w, in, x, inner, x.width);
            qh_add_outer(w, alpha * p->alpha, out, plain(inner, x.width), y);
        }
        qh_release(w, mark);
    }
}

/* Returns false if the sketch was too narrow to be trusted. */
static bool truncate_sketched(Worker *w, Pieces list, Span rows, Span cols, idx width, bool ample,
                              Accuracy accuracy, LowRank *out) {
    Panel y = qh_new_panel(w, rows, width);
    Mark mark = w->top;
    Panel omega = {qh_scratch(w, length(cols) * width, sizeof(double)), cols, width, width};
    qh_kernels->noise(length(cols) * width, omega.at);
    apply_pieces(w, list, false, 1, omega, y);
    qh_release(w, mark);

    Basis basis = find_basis(w, y, true, accuracy);
    if (!ample && basis.rank > width - SPARE) return false;
    if (!basis.rank) return true;
    Panel u = basis_as_panel(w, basis), v = qh_new_panel(w, cols, basis.rank);
    apply_pieces(w, list, true, basis.factor, u, v);
    store(w, basis, u, v, out);
    return true;
}

static bool forming_is_cheaper(Pieces list, Span rows, Span cols, idx width) {
    const double deflation =
        4; /* its cost for each entry and step, in multiply-adds of a product */
    double m = (double)length(rows), p = (double)width, k = larger(p - OVERSAMPLING, 1);
    double formed = deflation * m * (double)length(cols) * (0.7 * k + 1);
    double sketched = deflation * m * (p + k) * (k + 1);
    for (const Piece *piece = list.at; piece < list.at + list.count; piece++) {
        double r = (double)length(piece->u.rows), c = (double)length(piece->v.rows);
        formed += piece->dense ? 0 : r * c * (double)piece->u.width;
        sketched += (piece->dense ? r * c : (r + c) * (double)piece->u.width) * (p + k);
    }
    return formed <= sketched;
}

void qh_truncate(Worker *w, Pieces list, Accuracy accuracy, idx expected_rank, LowRank *out) {
    if (!list.count) return;
    Span rows = {0, 0}, cols = {0, 0};
    idx max_rank = 0;
    for (idx i = 0; i < list.count; i++) {
        rows = hull(rows, list.at[i].u.rows);
        cols = hull(cols, list.at[i].v.rows);
        max_rank += list.at[i].u.width;
    }
    max_rank = min_idx(max_rank, min_idx(length(rows), length(cols)));
    idx ample = whole_lanes(max_rank + SPARE), width = expected_rank + OVERSAMPLING;
    for (bool done = false; !done; width += width / 2 + LANES) {
        Mark mark = w->top;
        width = min_idx(whole_lanes(width), ample);
        done = forming_is_cheaper(list, rows, cols, width);
        if (done) truncate_formed(w, list, rows, cols, accuracy, out);
        else done = truncate_sketched(w, list, rows, cols, width, width == ample, accuracy, out);
        qh_release(w, mark);
    }
}
