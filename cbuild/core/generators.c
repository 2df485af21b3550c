/* From the generators of a quasiseparable matrix, exactly. */
#include <string.h>

#include "matrix.h"

typedef struct {
    const double *diagonal;
    const qh_generators *triangle[2]; /* by the side of the blocks that they fill */
} Quasiseparable;

/* Fill `out` outwards from the split: row i is vectors[i] times the links between it and there.
 * Returns the rows up to where that product of links has decayed to zero. */
static Span propagate(Worker *w, const qh_generators *g, bool downwards, Panel out) {
    idx k = g->order, n = length(out.rows), done = 0;
    const double *vectors = downwards ? g->row : g->col;
    double *product = qh_zeros(w, k * k), *next = qh_zeros(w, k * k);
    for (idx j = 0; j < k; j++) product[j * k + j] = 1;
    for (; done < n && (!g->link || qh_kernels->norm(k, k, product, k) != 0); done++) {
        idx i = downwards ? out.rows.start + done : out.rows.stop - 1 - done;
        if (!g->link) {
            memcpy(row_of(out, i), vectors + i * k, k * sizeof(double));
            continue;
        }
        if (done % 1024 == 0) qh_checkpoint(w);
        qh_multiply(w, 1, k, k, 1, plain(vectors + i * k, k), plain(product, k), row_of(out, i), k);
        const double *link = g->link + i * k * k;
        memset(next, 0, k * k * sizeof *next);
        qh_multiply(w, k, k, k, 1, downwards ? plain(link, k) : transposed(link, k),
                    plain(product, k), next, k);
        memcpy(product, next, k * k * sizeof *next);
    }
    return downwards ? (Span){out.rows.start, out.rows.start + done}
                     : (Span){out.rows.stop - done, out.rows.stop};
}

static void fill_block(Worker *w, const void *source, idx node, int side, Span rows, Span cols,
                       LowRank *block) {
    (void)node;
    const qh_generators *g = ((const Quasiseparable *)source)->triangle[side];
    if (!g->order) return;
    Panel u = qh_new_panel(w, rows, g->order), v = qh_new_panel(w, cols, g->order);
    u = within(u, propagate(w, g, side == 1, u));
    v = within(v, propagate(w, g, side == 0, v));
    qh_allocate_block(w, block, qh_rows_that_matter(w, u, v, 0), qh_rows_that_matter(w, v, u, 0),
                      g->order);
    qh_copy_rows(u, block->u);
    qh_copy_rows(v, block->v);
}

static void fill_triangle(Worker *w, const qh_generators *g, Span span, double *leaf, idx row_step,
                          idx col_step) {
    idx k = g->order, n = length(span);
    double *state = qh_zeros(w, k), *next = qh_zeros(w, k);
    for (idx j = 0; k && j < n; j++) {
        memcpy(state, g->col + (span.start + j) * k, k * sizeof *state);
        for (idx i = j + 1; i < n; i++) {
            const double *row = g->row + (span.start + i) * k;
            for (idx l = 0; l < k; l++) leaf[i * row_step + j * col_step] += row[l] * state[l];
            if (!g->link) continue;
            memset(next, 0, k * sizeof *next);
            qh_multiply(w, k, 1, k, 1, plain(g->link + (span.start + i) * k * k, k),
                        plain(state, 1), next, 1);
            memcpy(state, next, k * sizeof *state);
        }
    }
}

static void fill_leaf(Worker *w, const void *source, idx node, Span span, double *leaf) {
    (void)node;
    const Quasiseparable *a = source;
    idx n = length(span);
    for (idx i = 0; i < n; i++) leaf[i * n + i] = a->diagonal[span.start + i];
    fill_triangle(w, a->triangle[0], span, leaf, 1, n);
    fill_triangle(w, a->triangle[1], span, leaf, n, 1);
}

qh_status qh_from_generators(qh_control *control, int64_t size, int64_t leaf_size,
                             const double *diagonal, const qh_generators *lower,
                             const qh_generators *upper, qh_matrix **out) {
    Quasiseparable a = {diagonal, {upper, lower}};
    return qh_build(control, (Recipe){size, leaf_size, fill_leaf, fill_block, &a}, out);
}
