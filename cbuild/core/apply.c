/* A matrix or a factorization times a panel, touching only the blocks that its rows reach. */
#include <math.h>

#include "matrix.h"

typedef struct {
    const qh_matrix *a;
    idx node;
    bool transpose;
    Panel x, y;
} Application;

static Panel input_side(const Node *node, int s, bool transpose) {
    return transpose ? node->off[s].u : node->off[s].v;
}

static Panel output_side(const Node *node, int s, bool transpose) {
    return input_side(node, s, !transpose);
}

/* The rows where the product can be nonzero. */
static Span reach(const qh_matrix *a, idx i, bool transpose, Span x) {
    const Node *node = &a->nodes[i];
    if (!meet(node->span, x)) return (Span){0, 0};
    if (node->leaf || (x.start <= node->span.start && node->span.stop <= x.stop)) return node->span;
    Span rows = {0, 0};
    for (int s = 0; s < 2; s++) {
        rows = hull(rows, reach(a, half(i, s), transpose, x));
        if (!meet(input_side(node, s, transpose).rows, x)) continue;
        rows = hull(rows, output_side(node, s, transpose).rows);
        if (node->core) rows = hull(rows, output_side(node, 1 - s, transpose).rows);
    }
    return rows;
}

static void apply_blocks(Worker *w, const Application *job, const Node *node) {
    Mark mark = w->top;
    idx width = job->x.width;
    double *inner[2] = {NULL, NULL};
    for (int s = 0; s < 2; s++) {
        Panel in = input_side(node, s, job->transpose);
        if (!meet(in.rows, job->x.rows)) continue;
        inner[s] = qh_zeros(w, in.width * width);
        qh_add_inner(w, in, job->x, inner[s], width);
    }
    for (int s = 0; s < 2 && (inner[0] || inner[1]); s++) {
        Panel out = output_side(node, s, job->transpose);
        double *weights = node->core ? qh_zeros(w, out.width * width) : inner[s];
        for (int t = 0; t < 2 && node->core; t++) {
            if (!inner[t]) continue;
            idx ld;
            const double *part =
                job->transpose ? core_part(node, t, s, &ld) : core_part(node, s, t, &ld);
            qh_multiply(w, out.width, width, node->off[t].u.width, 1,
                        job->transpose ? transposed(part, ld) : plain(part, ld),
                        plain(inner[t], width), weights, width);
        }
        if (weights) qh_add_outer(w, 1, out, plain(weights, width), job->y);
    }
    qh_release(w, mark);
}

static void apply_node(Worker *w, void *argument) {
    enum { TASK_ENTRIES = 1 << 12 };
    const Application *job = argument;
    const Node *node = &job->a->nodes[job->node];
    Span rows = overlap(node->span, job->x.rows);
    if (!length(rows)) return;
    if (node->leaf) {
        idx n = length(node->span), skipped = rows.start - node->span.start;
        Operand leaf = job->transpose ? transposed(node->leaf + skipped * n, n)
                                      : plain(node->leaf + skipped, n);
        qh_multiply(w, n, job->x.width, length(rows), 1, leaf,
                    plain(row_of(job->x, rows.start), job->x.ld), row_of(job->y, node->span.start),
                    job->y.ld);
        return;
    }
    Application halves[2] = {*job, *job};
    for (int s = 0; s < 2; s++) halves[s].node = half(job->node, s);
    bool large = length(rows) * min_idx(job->x.width, 8) >= TASK_ENTRIES;
    if (large) qh_checkpoint(w);
    qh_both(w, large, apply_node, halves, apply_node, halves + 1);
    apply_blocks(w, job, node);
}

Panel qh_image(Worker *w, const qh_matrix *a, idx node, bool transpose, Panel x) {
    if (is_zero(x)) return (Panel){.width = x.width};
    Panel y = qh_new_panel(w, reach(a, node, transpose, x.rows), x.width);
    apply_node(w, &(Application){a, node, transpose, x, y});
    return y;
}

static void apply_whole(Worker *w, void *argument) {
    const Application *job = argument;
    apply_node(w, argument);
    idx count = job->a->size * job->y.width;
    if (!isfinite(qh_kernels->norm(1, count, job->y.at, count))) qh_fail(w, QH_NOT_FINITE);
}

/* A stationary vector has often underflowed on most phases, which then cost nothing. */
static Span rows_in_use(const double *x, idx size, idx width) {
    idx first = 0, stop = size * width;
    while (first < stop && x[first] == 0) first++;
    while (first < stop && x[stop - 1] == 0) stop--;
    return (Span){first / width, (stop + width - 1) / width};
}

qh_status qh_apply(qh_control *control, const qh_matrix *a, int transpose, const double *x,
                   int64_t width, double *y) {
    Span all = {0, a->size};
    Panel used = within((Panel){(double *)x, all, width, width}, rows_in_use(x, a->size, width));
    Application job = {a, 0, transpose, used, {y, all, width, width}};
    return qh_run(control, apply_whole, &job, NULL);
}
