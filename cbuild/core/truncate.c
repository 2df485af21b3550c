/* Compress a sum of pieces T to one block q v^T.
 * A small T is formed and factored as it is. A large one is sketched: q comes from T times random
 * columns, and then v = T^T q. */
#include <math.h>

#include "basis.h"

/* A sketch starts with OVERSAMPLING more columns than expected, and must leave SPARE unused. */
enum { OVERSAMPLING = 7, SPARE = 5 };

static Panel basis_as_panel(Worker *w, Basis basis) {
    idx m = length(basis.rows);
    Panel u = {qh_scratch(w, m * basis.rank, sizeof(double)), basis.rows, basis.rank, basis.rank};
    qh_kernels->transpose(basis.rank, m, basis.q, basis.stride, u.at, u.ld);
    return u;
}

/* Keep u v^T / factor, without the rows of v that do not matter. v is contiguous. */
static void store(Worker *w, Basis basis, Panel u, Panel v, LowRank *out) {
    double allowance = pow(BASIS_TRIM_SHARE * basis.threshold, 2);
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
    Basis basis = qh_find_basis(w, t, false, accuracy);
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

    Basis basis = qh_find_basis(w, y, true, accuracy);
    if (!ample && basis.rank > width - SPARE) return false;
    if (!basis.rank) return true;
    Panel u = basis_as_panel(w, basis), v = qh_new_panel(w, cols, basis.rank);
    apply_pieces(w, list, true, basis.factor, u, v);
    store(w, basis, u, v, out);
    return true;
}

static bool forming_is_cheaper(Pieces list, Span rows, Span cols, idx width) {
    /* The cost of deflating an entry once, in multiply-adds of a product, in and out of cache. */
    const double near = 4, far = 12, cache = 40000;
    double m = (double)length(rows), p = (double)width, k = larger(p - OVERSAMPLING, 1);
    double area = m * (double)length(cols);
    double formed = (area < cache ? near : far) * area * (0.7 * k + 1);
    double sketched = 0.5 * near * m * ((double)min_idx(width, SKETCH_WINDOW) + k) * (k + 1);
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
