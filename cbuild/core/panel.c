/* Operations on panels and on lists of pieces. */
#include "panel.h"

#include <math.h>
#include <string.h>

Panel qh_new_panel(Worker *w, Span rows, idx width) {
    return (Panel){qh_zeros(w, length(rows) * width), rows, width, width};
}

void qh_add_inner(Worker *w, Panel a, Panel b, double *out, idx ld) {
    Span shared = overlap(a.rows, b.rows);
    if (!length(shared)) return;
    qh_multiply(w, a.width, b.width, length(shared), 1, transposed(row_of(a, shared.start), a.ld),
                plain(row_of(b, shared.start), b.ld), out, ld);
}

void qh_add_outer(Worker *w, double alpha, Panel a, Operand c, Panel y) {
    if (is_zero(a)) return;
    qh_multiply(w, length(a.rows), y.width, a.width, alpha, plain(a.at, a.ld), c,
                row_of(y, a.rows.start), y.ld);
}

void qh_copy_rows(Panel from, Panel to) {
    if (is_zero(to)) return;
    if (from.ld == to.width && to.ld == to.width) {
        memcpy(to.at, row_of(from, to.rows.start), length(to.rows) * to.width * sizeof(double));
        return;
    }
    for (idx i = to.rows.start; i < to.rows.stop; i++)
        memcpy(row_of(to, i), row_of(from, i), to.width * sizeof(double));
}

Span qh_trim(Span rows, const double *sizes, double allowance) {
    idx first = 0, last = length(rows);
    for (double sum = 0; first < last && (sum += sizes[first]) <= allowance;) first++;
    for (double sum = 0; first < last && (sum += sizes[last - 1]) <= allowance;) last--;
    return (Span){rows.start + first, rows.start + last};
}

/* Mostly few rows go, so they are measured a few at a time, from this end. */
static Span without_end(Panel u, Span rows, bool is_last, const double *weights, double allowance) {
    enum { AT_ONCE = 8 };
    for (double sum = 0; length(rows);) {
        idx count = min_idx(AT_ONCE, length(rows));
        double sizes[AT_ONCE] = {0};
        const double *first = row_of(u, is_last ? rows.stop - count : rows.start);
        qh_kernels->weigh_rows(count, u.width, first, u.ld, weights, sizes);
        for (idx i = 0; i < count; i++, is_last ? rows.stop-- : rows.start++)
            if (!((sum += sizes[is_last ? count - 1 - i : i]) <= allowance)) return rows;
    }
    return rows;
}

Span qh_rows_that_matter(Worker *w, Panel u, Panel v, double negligible) {
    if (is_zero(u) || is_zero(v)) return (Span){0, 0};
    Mark mark = w->top;
    double *weights = qh_scratch(w, u.width, sizeof *weights);
    qh_kernels->column_sizes(length(v.rows), v.width, v.at, v.ld, false, weights);
    Span kept = u.rows;
    for (int end = 0; end < 2; end++) kept = without_end(u, kept, end, weights, negligible);
    qh_release(w, mark);
    return kept;
}

Pieces qh_new_pieces(Worker *w, idx capacity) {
    return (Pieces){qh_scratch(w, capacity, sizeof(Piece)), 0};
}

void qh_append(Pieces *list, Piece piece, Span rows, Span cols) {
    if (!piece.u.width || !meet(piece.u.rows, rows) || !meet(piece.v.rows, cols)) return;
    piece.u = within(piece.u, rows);
    if (piece.dense) {
        cols = overlap(piece.v.rows, cols);
        piece.u.at += cols.start - piece.v.rows.start;
        piece.u.width = length(cols);
        piece.v.rows = cols;
    } else {
        piece.v = within(piece.v, cols);
    }
    list->at[list->count++] = piece;
}

/* Most pieces lose few columns, so they are measured a few at a time, from the last. */
static idx columns_that_matter(const Piece *p, double negligible) {
    double left[LANES], right[LANES], dropped = 0;
    for (idx width = p->u.width; width > 0;) {
        idx first = max_idx(width - LANES, 0), n = min_idx(LANES, p->u.width);
        qh_kernels->column_sizes(length(p->u.rows), n, p->u.at + first, p->u.ld, true, left);
        qh_kernels->column_sizes(length(p->v.rows), n, p->v.at + first, p->v.ld, false, right);
        for (; width > first; width--) {
            dropped += left[width - 1 - first] * right[width - 1 - first] * fabs(p->alpha);
            if (!(dropped <= negligible)) return width;
        }
    }
    return 0;
}

void qh_prune(Pieces *list, double negligible) {
    idx kept = 0;
    for (idx i = 0; i < list->count; i++) {
        Piece piece = list->at[i];
        piece.u.width = piece.v.width = columns_that_matter(&piece, negligible);
        if (piece.u.width) list->at[kept++] = piece;
    }
    list->count = kept;
}

void qh_expand(Worker *w, Pieces list, Span rows, Span cols, double *out, idx ld) {
    for (const Piece *p = list.at; p < list.at + list.count; p++) {
        double *corner = out + (p->u.rows.start - rows.start) * ld + (p->v.rows.start - cols.start);
        idx m = length(p->u.rows), n = length(p->v.rows);
        if (p->dense)
            for (idx i = 0; i < m; i++)
                qh_kernels->add(n, p->alpha, p->u.at + i * p->u.ld, corner + i * ld);
        else
            qh_multiply(w, m, n, p->u.width, p->alpha, plain(p->u.at, p->u.ld),
                        transposed(p->v.at, p->v.ld), corner, ld);
    }
}

void qh_allocate_block(Worker *w, LowRank *block, Span rows, Span cols, idx rank) {
    if (!rank || !length(rows) || !length(cols)) return;
    double *values = qh_allocate_values(w, (length(rows) + length(cols)) * rank);
    block->u = (Panel){values, rows, rank, rank};
    block->v = (Panel){values + length(rows) * rank, cols, rank, rank};
}
