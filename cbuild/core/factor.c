/* The inverse by Woodbury's identity, from the leaves up. For halves A0, A1 and blocks u_s v_s^T,
 * with z_s = A_s^-1 u_s and w_s = A_(1-s)^-T v_s,
 *     A^-1 = diag(A0^-1, A1^-1) - diag(z0, z1) [I v0^T z1; v1^T z0 I]^-1 [0 w0^T; w1^T 0].
 * This stays unassembled. It multiplies as cheaply as a plain matrix, and truncating it would
 * commit errors in proportion to the norm of the inverse. */
#include <string.h>

#include "matrix.h"

/* Leaving out rows of z or w perturbs the system by this share of eps, relative to its norm. */
static const double TRIM_SHARE = 0.03;

typedef struct {
    const qh_matrix *a;
    double eps;
    /* NULL, or for each row its sum within the node at work. */
    double *row_sums;
    qh_matrix **out;
    idx node;
    int side;
} Job;

static void solve_block(Worker *w, void *argument) {
    const Job *job = argument;
    LowRank block = job->a->nodes[job->node].off[job->side];
    if (is_zero(block.u)) return;
    Mark mark = w->top;
    Panel left = qh_image(w, *job->out, half(job->node, job->side), false, block.u);
    Panel right = qh_image(w, *job->out, half(job->node, 1 - job->side), true, block.v);
    /* The block's own rows always stay, so that a block has the same rank in both trees. */
    Span rows = hull(block.u.rows, qh_rows_that_matter(w, left, block.v, TRIM_SHARE * job->eps));
    Span cols = hull(block.v.rows, qh_rows_that_matter(w, right, block.u, TRIM_SHARE * job->eps));
    LowRank *solved = &(*job->out)->nodes[job->node].off[job->side];
    qh_allocate_block(w, solved, rows, cols, block.u.width);
    qh_copy_rows(left, solved->u);
    qh_copy_rows(right, solved->v);
    qh_release(w, mark);
}

/* core = -[I c01; c10 I]^-1, through the Schur complement I - c01 c10. */
static void make_core(Worker *w, const Node *source, Node *node) {
    idx k0 = node->off[0].u.width, k1 = node->off[1].u.width, ld = k0 + k1;
    if (!ld) return;
    Mark mark = w->top;
    double *c01 = qh_zeros(w, k0 * k1), *c10 = qh_zeros(w, k1 * k0), *schur = qh_zeros(w, k0 * k0);
    qh_add_inner(w, source->off[0].v, node->off[1].u, c01, k1);
    qh_add_inner(w, source->off[1].v, node->off[0].u, c10, k0);
    for (idx i = 0; i < k0; i++) schur[i * k0 + i] = 1;
    qh_multiply(w, k0, k0, k1, -1, plain(c01, k1), plain(c10, k0), schur, k0);
    qh_invert(w, k0, schur, NULL);

    node->core = memset(qh_allocate_values(w, ld * ld), 0, ld * ld * sizeof(double));
    double *k01 = node->core + k0, *k10 = node->core + k0 * ld;
    for (idx i = 0; i < k0; i++) qh_kernels->add(k0, -1, schur + i * k0, node->core + i * ld);
    for (idx i = k0; i < ld; i++) node->core[i * ld + i] = -1;
    qh_multiply(w, k0, k1, k0, 1, plain(schur, k0), plain(c01, k1), k01, ld);
    qh_multiply(w, k1, k0, k0, 1, plain(c10, k0), plain(schur, k0), k10, ld);
    if (k1) qh_multiply(w, k1, k1, k0, -1, plain(c10, k0), plain(k01, ld), k10 + k0, ld);
    qh_release(w, mark);
}

static void leave_out_of_sums(Worker *w, LowRank block, double *row_sums) {
    if (is_zero(block.u)) return;
    Mark mark = w->top;
    double *totals = qh_zeros(w, block.v.width);
    for (idx i = block.v.rows.start; i < block.v.rows.stop; i++)
        for (idx j = 0; j < block.v.width; j++) totals[j] += row_of(block.v, i)[j];
    qh_add_outer(w, -1, block.u, plain(totals, 1),
                 (Panel){row_sums + block.u.rows.start, block.u.rows, 1, 1});
    qh_release(w, mark);
}

static void factor_node(Worker *w, void *argument) {
    const Job *job = argument;
    const qh_matrix *a = job->a;
    const Node *source = &a->nodes[job->node];
    Node *node = &(*job->out)->nodes[job->node];
    idx n = length(node->span);
    qh_checkpoint(w);
    if (source->leaf) {
        node->leaf = qh_allocate_values(w, n * n);
        memcpy(node->leaf, source->leaf, n * n * sizeof(double));
        qh_done_with(a, job->node);
        qh_invert(w, n, node->leaf, job->row_sums ? job->row_sums + node->span.start : NULL);
        qh_finish_leaf(w, node);
        return;
    }
    for (int s = 0; s < 2 && job->row_sums; s++)
        leave_out_of_sums(w, source->off[s], job->row_sums);
    Job halves[2] = {*job, *job}, blocks[2] = {*job, *job};
    for (int s = 0; s < 2; s++) halves[s].node = half(job->node, s), blocks[s].side = s;
    qh_both(w, n >= 2 * TASK_ROWS, factor_node, halves, factor_node, halves + 1);
    qh_both(w, n >= 2 * TASK_ROWS, solve_block, blocks, solve_block, blocks + 1);
    make_core(w, source, node);
    qh_done_with(a, job->node);
}

static void factor(Worker *w, void *argument) {
    const Job *job = argument;
    qh_create(w, job->a->size, job->a->leaf_size, job->out);
    factor_node(w, argument);
}

qh_status qh_factor(qh_control *control, const qh_matrix *a, double eps, double *row_sums,
                    qh_matrix **out) {
    return qh_run(control, factor, &(Job){a, eps, row_sums, out, 0, 0}, out);
}
