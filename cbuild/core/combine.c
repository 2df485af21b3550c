/* A sum of products, in one pass from the root down. The low-rank pieces that fall on a diagonal
 * block are handed down as views, so each off-diagonal block is truncated once. */
#include <math.h>

#include "matrix.h"

/* The share of the threshold that one piece may lose at one level. */
static const double PRUNE_SHARE = 0.03;

typedef struct {
    const qh_term *terms;
    int count;
    Accuracy accuracy;
    qh_matrix **out;
} Sum;

/* The work on one node, or on the columns of one of its halves. */
typedef struct {
    const Sum *sum;
    idx node;
    int side;
    Pieces pieces;
} Job;

static Task assemble_node;

static double negligible(const Sum *sum) {
    return PRUNE_SHARE * sum->accuracy.eps * sum->accuracy.scale;
}

static void assemble_leaf(Worker *w, const Job *job, Node *node) {
    idx n = length(node->span);
    double *leaf = qh_new_leaf(w, node);
    for (const qh_term *t = job->sum->terms; t < job->sum->terms + job->sum->count; t++) {
        const Node *a = &t->a->nodes[job->node], *b = t->b ? &t->b->nodes[job->node] : NULL;
        if (!b) qh_kernels->add(n * n, t->alpha, a->leaf, leaf);
        else if (a->leaf_norm > 0 && b->leaf_norm > 0)
            qh_multiply_square(w, n, t->alpha, a->leaf, b->leaf, leaf);
    }
    qh_expand(w, job->pieces, node->span, node->span, leaf, n);
    qh_finish_leaf(w, node);
}

/* Add what a's diagonal half makes of b's block, then truncate the block in columns `side`. */
static void assemble_block(Worker *w, void *argument) {
    Job *job = argument;
    const Sum *sum = job->sum;
    Mark mark = w->top;
    int other = 1 - job->side;
    Span all = span_of(*sum->out, job->node);
    idx expected_rank = 0;
    for (const qh_term *t = sum->terms; t < sum->terms + sum->count; t++) {
        LowRank block = t->a->nodes[job->node].off[other];
        expected_rank = max_idx(expected_rank, block.u.width);
        if (t->b) {
            block = t->b->nodes[job->node].off[other];
            expected_rank = max_idx(expected_rank, block.u.width);
            block.u = qh_image(w, t->a, half(job->node, other), false, block.u);
        }
        qh_append(&job->pieces, (Piece){t->alpha, block.u, block.v, false}, all, all);
    }
    qh_prune(&job->pieces, negligible(sum));
    qh_truncate(w, job->pieces, sum->accuracy, expected_rank,
                &(*sum->out)->nodes[job->node].off[other]);
    qh_release(w, mark);
}

/* The right factors that go with a's u of each half, for the columns in half `side` of a b. */
static void right_factors(Worker *w, const qh_term *term, idx node, int side, Panel right[2]) {
    int other = 1 - side;
    const Node *a = &term->a->nodes[node];
    LowRank b = term->b->nodes[node].off[other];

    right[other] = qh_image(w, term->b, half(node, side), true, a->off[other].v);

    Panel v = a->off[side].v;
    right[side] = qh_new_panel(w, meet(v.rows, b.u.rows) ? b.v.rows : (Span){0, 0}, v.width);
    if (!is_zero(right[side])) {
        double *link = qh_zeros(w, b.u.width * v.width);
        qh_add_inner(w, b.u, v, link, v.width);
        qh_add_outer(w, 1, b.v, plain(link, v.width), right[side]);
    }
    if (!a->core) return;

    Panel unmixed[2] = {right[0], right[1]};
    for (int s = 0; s < 2; s++) {
        right[s] = qh_new_panel(w, hull(unmixed[0].rows, unmixed[1].rows), unmixed[s].width);
        for (int t = 0; t < 2; t++) {
            idx ld;
            const double *part = core_part(a, s, t, &ld);
            qh_add_outer(w, 1, unmixed[t], transposed(part, ld), right[s]);
        }
    }
}

static void assemble_columns(Worker *w, void *argument) {
    const Job *job = argument;
    const Sum *sum = job->sum;
    Mark mark = w->top;
    int side = job->side, other = 1 - side;
    Span cols = span_of(*sum->out, half(job->node, side));
    Span rows = span_of(*sum->out, half(job->node, other));
    idx capacity = job->pieces.count + 2 * sum->count;
    Job diagonal = {sum, half(job->node, side), 0, qh_new_pieces(w, capacity)};
    Job block = {sum, job->node, side, qh_new_pieces(w, capacity)};

    for (idx i = 0; i < job->pieces.count; i++) {
        qh_append(&diagonal.pieces, job->pieces.at[i], cols, cols);
        qh_append(&block.pieces, job->pieces.at[i], rows, cols);
    }
    for (const qh_term *t = sum->terms; t < sum->terms + sum->count; t++) {
        if (!t->b) continue;
        Panel right[2];
        right_factors(w, t, job->node, side, right);
        const LowRank *a = t->a->nodes[job->node].off;
        qh_append(&diagonal.pieces, (Piece){t->alpha, a[side].u, right[side], false}, cols, cols);
        qh_append(&block.pieces, (Piece){t->alpha, a[other].u, right[other], false}, rows, cols);
    }
    qh_prune(&diagonal.pieces, negligible(sum));
    qh_both(w, length(cols) >= TASK_ROWS, assemble_block, &block, assemble_node, &diagonal);
    qh_release(w, mark);
}

static void assemble_node(Worker *w, void *argument) {
    const Job *job = argument;
    qh_matrix *out = *job->sum->out;
    qh_checkpoint(w);
    if (is_leaf(out, job->node)) {
        assemble_leaf(w, job, &out->nodes[job->node]);
    } else {
        Job halves[2] = {*job, *job};
        halves[0].side = 0, halves[1].side = 1;
        qh_both(w, length(span_of(out, job->node)) >= 2 * TASK_ROWS, assemble_columns, halves,
                assemble_columns, halves + 1);
    }
    /* The blocks above may still need the left side of a product. */
    for (const qh_term *t = job->sum->terms; t < job->sum->terms + job->sum->count; t++)
        qh_done_with(t->b ? t->b : t->a, job->node);
}

/* A lower bound on the inf-norm of |alpha| |a| |b|, from the leaf that promises most. The product
 * of the two norms could be far too large, and would then throw the result away. */
static double scale_of(Worker *w, const qh_term *term) {
    idx best = 0;
    double promise = 0;
    for (idx i = 0; i < term->a->count; i++) {
        double here = term->a->nodes[i].leaf_norm * (term->b ? term->b->nodes[i].leaf_norm : 1);
        if (here > promise) promise = here, best = i;
    }
    if (promise == 0) return 0;
    const Node *a = &term->a->nodes[best];
    idx n = length(a->span);
    if (!term->b) return fabs(term->alpha) * qh_kernels->norm(n, n, a->leaf, n);
    double *ones = qh_zeros(w, 3 * n), *inner = ones + n, *outer = inner + n;
    for (idx i = 0; i < n; i++) ones[i] = 1;
    qh_kernels->weigh_rows(n, n, term->b->nodes[best].leaf, n, ones, inner);
    qh_kernels->weigh_rows(n, n, a->leaf, n, inner, outer);
    return fabs(term->alpha) * qh_kernels->norm(n, 1, outer, 1);
}

static void assemble(Worker *w, void *argument) {
    Sum *sum = argument;
    const qh_matrix *first = sum->terms[0].a;
    qh_create(w, first->size, first->leaf_size, sum->out);
    for (int i = 0; i < sum->count && !is_leaf(first, 0); i++)
        sum->accuracy.scale = larger(sum->accuracy.scale, scale_of(w, &sum->terms[i]));
    if (!isfinite(sum->accuracy.scale)) qh_fail(w, QH_NOT_FINITE);
    assemble_node(w, &(Job){sum, 0, 0, qh_new_pieces(w, 0)});
}

qh_status qh_combine(qh_control *control, const qh_term *terms, int count, double eps,
                     double least_scale, qh_matrix **out) {
    return qh_run(control, assemble, &(Sum){terms, count, {eps, least_scale}, out}, out);
}
