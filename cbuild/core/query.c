/* Reading entries and sizes out of a matrix. */
#include "matrix.h"

static bool holds(Span span, idx i) { return span.start <= i && i < span.stop; }

static double entry(const qh_matrix *a, idx row, idx col) {
    idx i = 0;
    while (!is_leaf(a, i)) {
        int side = !holds(span_of(a, half(i, 0)), row);
        const LowRank *block = &a->nodes[i].off[side];
        i = half(i, side);
        if (holds(span_of(a, i), col)) continue;
        double sum = 0;
        if (holds(block->u.rows, row) && holds(block->v.rows, col))
            for (idx l = 0; l < block->u.width; l++)
                sum += row_of(block->u, row)[l] * row_of(block->v, col)[l];
        return sum;
    }
    Span span = span_of(a, i);
    return a->nodes[i].leaf[(row - span.start) * length(span) + col - span.start];
}

void qh_entries(const qh_matrix *a, int64_t count, const int64_t *rows, const int64_t *cols,
                double *out) {
    for (idx i = 0; i < count; i++) out[i] = entry(a, rows[i], cols[i]);
}

typedef struct {
    const qh_matrix *a;
    idx node, exact_area;
    double *out;
} RowSums;

static void add_dense_sums(Worker *w, Span rows, idx n, const double *entries, double *out) {
    double *ones = qh_scratch(w, n, sizeof *ones);
    for (idx j = 0; j < n; j++) ones[j] = 1;
    qh_kernels->weigh_rows(length(rows), n, entries, n, ones, out + rows.start);
}

static void add_block_sums(Worker *w, const RowSums *job, LowRank block) {
    if (is_zero(block.u)) return;
    idx m = length(block.u.rows), n = length(block.v.rows), k = block.u.width;
    if (k > 1 && m * n <= job->exact_area) {
        double *entries = qh_zeros(w, m * n);
        qh_multiply(w, m, n, k, 1, plain(block.u.at, k), transposed(block.v.at, k), entries, n);
        add_dense_sums(w, block.u.rows, n, entries, job->out);
        return;
    }
    double *weights = qh_scratch(w, k, sizeof *weights);
    qh_kernels->column_sizes(n, k, block.v.at, k, false, weights);
    qh_kernels->weigh_rows(m, k, block.u.at, k, weights, job->out + block.u.rows.start);
}

static void add_node_sums(Worker *w, void *argument) {
    const RowSums *job = argument;
    const Node *node = &job->a->nodes[job->node];
    Mark mark = w->top;
    qh_checkpoint(w);
    if (node->leaf) {
        add_dense_sums(w, node->span, length(node->span), node->leaf, job->out);
        qh_release(w, mark);
        return;
    }
    RowSums halves[2] = {*job, *job};
    for (int s = 0; s < 2; s++) {
        add_block_sums(w, job, node->off[s]);
        qh_release(w, mark);
        halves[s].node = half(job->node, s);
    }
    qh_both(w, length(node->span) >= 40 * TASK_ROWS, add_node_sums, halves, add_node_sums,
            halves + 1);
}

qh_status qh_abs_row_sums(qh_control *control, const qh_matrix *a, int64_t exact_area,
                          double *out) {
    return qh_run(control, add_node_sums, &(RowSums){a, 0, exact_area, out}, NULL);
}
