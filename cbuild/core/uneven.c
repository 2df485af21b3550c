/* The rows of a sum that are too large to be truncated with the others. */
#include "uneven.h"

#include <math.h>
#include <string.h>

#include "resolvent.h"

/* The pieces cancel, and leave errors of about this times their own size, at their full rank. */
static const double PIECE_NOISE = 3e-16;
/* A row is worth a rank of its own if scaling would cost it this factor in accuracy. */
static const double WORTH_KEEPING = 4;

/* For each row, the squared size that its terms have before they cancel. */
static Panel measure_rows(Worker *w, Pieces list) {
    Span rows = {0, 0};
    for (idx i = 0; i < list.count; i++) rows = hull(rows, list.at[i].u.rows);
    Panel sizes = qh_new_panel(w, rows, 1);
    for (const Piece *p = list.at; p < list.at + list.count; p++) {
        Mark mark = w->top;
        double *squares = qh_zeros(w, p->v.width);
        qh_kernels->resolvent->square_columns(length(p->v.rows), p->v.width, p->v.at, squares);
        qh_kernels->resolvent->square_rows(length(p->u.rows), p->u.width, p->u.at, squares,
                                           row_of(sizes, p->u.rows.start));
        qh_release(w, mark);
    }
    return sizes;
}

static double capped_sum(Panel sizes, double cap) {
    double total = 0;
    for (idx i = 0; i < length(sizes.rows); i++) total += sizes.at[i] < cap ? sizes.at[i] : cap;
    return total;
}

Unevenness qh_find_unevenness(Worker *w, Pieces list, double threshold) {
    Panel sizes = measure_rows(w, list);
    double allowed = pow(threshold / PIECE_NOISE, 2), total = capped_sum(sizes, INFINITY);
    if (!isfinite(total)) qh_fail(w, QH_NOT_FINITE);
    if (total <= allowed) return (Unevenness){0};
    double cap = allowed;
    while (capped_sum(sizes, cap) > 2 * allowed) cap /= 2;

    Unevenness found = {.scales = sizes};
    idx wanted = 0;
    for (idx i = 0; i < length(sizes.rows); i++) {
        if (sizes.at[i] > WORTH_KEEPING * WORTH_KEEPING * allowed && wanted++ < MOST_KEPT_ROWS)
            found.kept[wanted - 1] = sizes.rows.start + i;
        sizes.at[i] = sqrt(larger(sizes.at[i] / cap, 1));
    }
    found.count = wanted <= MOST_KEPT_ROWS ? wanted : 0;
    return found;
}

static bool has_row(Panel a, idx row) { return a.rows.start <= row && row < a.rows.stop; }

Panel qh_kept_rows(Worker *w, Pieces list, const Unevenness *rows) {
    Span cols = {0, 0};
    for (idx i = 0; rows->count && i < list.count; i++) cols = hull(cols, list.at[i].v.rows);
    Panel kept = qh_new_panel(w, cols, rows->count);
    for (const Piece *p = list.at; rows->count && p < list.at + list.count; p++) {
        Mark mark = w->top;
        double *chosen = qh_zeros(w, rows->count * p->u.width);
        for (idx k = 0; k < rows->count; k++)
            if (has_row(p->u, rows->kept[k]))
                memcpy(chosen + k * p->u.width, row_of(p->u, rows->kept[k]),
                       p->u.width * sizeof *chosen);
        qh_add_outer(w, p->alpha, p->v, transposed(chosen, p->u.width), kept);
        qh_release(w, mark);
    }
    return kept;
}

static void scale_rows(Panel a, Panel scales, bool divide) {
    Span rows = overlap(a.rows, scales.rows);
    for (idx i = rows.start; i < rows.stop; i++) {
        double factor = *row_of(scales, i), *row = row_of(a, i);
        if (factor == 1) continue;
        factor = divide ? 1 / factor : factor;
        for (idx j = 0; j < a.width; j++) row[j] *= factor;
    }
}

void qh_even_out(Panel u, const Unevenness *rows) {
    scale_rows(u, rows->scales, true);
    for (idx k = 0; k < rows->count; k++)
        if (has_row(u, rows->kept[k]))
            memset(row_of(u, rows->kept[k]), 0, u.width * sizeof(double));
}

static void place(Panel from, Panel to, idx column) {
    if (is_zero(from)) return;
    qh_copy_rows(from, (Panel){row_of(to, from.rows.start) + column, from.rows, from.width, to.ld});
}

void qh_restore_rows(Worker *w, LowRank *block, const Unevenness *rows, Panel kept) {
    scale_rows(block->u, rows->scales, false);
    if (is_zero(kept)) return;
    Mark mark = w->top;
    idx rank = block->u.width;
    Span reach = {rows->kept[0], rows->kept[rows->count - 1] + 1};
    Panel u = qh_new_panel(w, hull(block->u.rows, reach), rank + rows->count);
    Panel v = qh_new_panel(w, hull(block->v.rows, kept.rows), u.width);
    place(block->u, u, 0);
    place(block->v, v, 0);
    place(kept, v, rank);
    for (idx k = 0; k < rows->count; k++) row_of(u, rows->kept[k])[rank + k] = 1;
    qh_free_values(block->u.at);
    *block = (LowRank){0};
    qh_allocate_block(w, block, u.rows, v.rows, u.width);
    qh_copy_rows(u, block->u);
    qh_copy_rows(v, block->v);
    qh_release(w, mark);
}
