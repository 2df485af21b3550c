/* Exact copies: transposed, and scaled by rows and columns. */
#include <string.h>

#include "matrix.h"

typedef struct {
    const qh_matrix *a;
    bool transpose;
    const double *rows, *cols;
} Scaling;

static void scale_rows(Panel p, const double *factors) {
    for (idx i = p.rows.start; factors && i < p.rows.stop; i++) {
        double *row = row_of(p, i), factor = factors[i];
        for (idx j = 0; j < p.width; j++) row[j] *= factor;
    }
}

static void fill_leaf(Worker *w, const void *source, idx node, Span span, double *leaf) {
    (void)w;
    const Scaling *job = source;
    const double *entries = job->a->nodes[node].leaf;
    idx n = length(span);
    if (job->transpose) qh_kernels->transpose(n, n, entries, n, leaf, n);
    else memcpy(leaf, entries, n * n * sizeof *leaf);
    scale_rows((Panel){leaf, span, n, n}, job->rows);
    for (idx i = 0; job->cols && i < n; i++)
        for (idx j = 0; j < n; j++) leaf[i * n + j] *= job->cols[span.start + j];
    qh_done_with(job->a, node);
}

static void fill_block(Worker *w, const void *source, idx node, int side, Span rows, Span cols,
                       LowRank *block) {
    (void)rows, (void)cols;
    const Scaling *job = source;
    LowRank from = job->a->nodes[node].off[job->transpose ? 1 - side : side];
    if (job->transpose) from = (LowRank){from.v, from.u};
    qh_allocate_block(w, block, from.u.rows, from.v.rows, from.u.width);
    qh_copy_rows(from.u, block->u);
    qh_copy_rows(from.v, block->v);
    scale_rows(block->u, job->rows);
    scale_rows(block->v, job->cols);
    if (side) qh_done_with(job->a, node);
}

qh_status qh_scale(qh_control *control, const qh_matrix *a, int transpose, const double *rows,
                   const double *cols, qh_matrix **out) {
    Scaling job = {a, transpose, rows, cols};
    return qh_build(control, (Recipe){a->size, a->leaf_size, fill_leaf, fill_block, &job}, out);
}
