/* Making, measuring and destroying trees. */
#include "matrix.h"

#include <math.h>
#include <string.h>

qh_matrix *qh_create(Worker *w, idx size, idx leaf_size, qh_matrix **out) {
    idx count = 1;
    for (idx largest = size; largest > leaf_size; largest -= largest / 2) count = 2 * count + 1;
    size_t bytes = sizeof(qh_matrix) + count * sizeof(Node);
    qh_matrix *a = *out = memset(qh_allocate(w, 1, bytes), 0, bytes);
    *a = (qh_matrix){size, leaf_size, count, (Node *)(a + 1), false};
    a->nodes[0].span = (Span){0, size};
    for (idx i = 0; i < count; i++) {
        if (is_leaf(a, i)) continue;
        Span span = span_of(a, i);
        idx middle = span.start + length(span) / 2;
        a->nodes[half(i, 0)].span = (Span){span.start, middle};
        a->nodes[half(i, 1)].span = (Span){middle, span.stop};
    }
    return a;
}

static void empty(Node *node) {
    qh_free_values(node->leaf);
    qh_free_values(node->off[0].u.at);
    qh_free_values(node->off[1].u.at);
    qh_free_values(node->core);
    node->leaf = node->core = NULL;
    node->off[0] = node->off[1] = (LowRank){0};
}

void qh_give_up(qh_matrix *a) { a->is_given_up = true; }

void qh_done_with(const qh_matrix *a, idx node) {
    if (a->is_given_up) empty(a->nodes + node);
}

void qh_destroy(qh_matrix **slot) {
    qh_matrix *a = *slot;
    if (!a) return;
    *slot = NULL;
    for (idx i = 0; i < a->count; i++) empty(a->nodes + i);
    qh_free(a);
}

double *qh_new_leaf(Worker *w, Node *node) {
    idx area = length(node->span) * length(node->span);
    node->leaf = qh_allocate_values(w, area);
    return memset(node->leaf, 0, area * sizeof(double));
}

void qh_finish_leaf(Worker *w, Node *node) {
    idx n = length(node->span);
    node->leaf_norm = qh_kernels->norm(n, n, node->leaf, n);
    if (!isfinite(node->leaf_norm)) qh_fail(w, QH_NOT_FINITE);
}

qh_summary qh_summarize(const qh_matrix *a) {
    qh_summary summary = {0};
    for (idx i = 0; i < a->count; i++) {
        const Node *node = &a->nodes[i];
        if (is_leaf(a, i)) {
            summary.values += length(node->span) * length(node->span);
            continue;
        }
        for (const LowRank *block = node->off; block < node->off + 2; block++) {
            summary.blocks++;
            summary.rank = max_idx(summary.rank, block->u.width);
            summary.values += block->u.width * (length(block->u.rows) + length(block->v.rows));
        }
        idx order = node->core ? node->off[0].u.width + node->off[1].u.width : 0;
        summary.values += order * order;
    }
    summary.bytes = summary.values * sizeof(double) + a->count * sizeof(Node) + sizeof *a;
    return summary;
}

qh_status qh_add_to_diagonal(qh_matrix *a, const double *values) {
    for (Node *node = a->nodes; node < a->nodes + a->count; node++) {
        if (!node->leaf) continue;
        idx n = length(node->span);
        double largest = 0;
        for (idx i = 0; i < n; i++) {
            double entry = node->leaf[i * n + i] += values[node->span.start + i];
            if (!isfinite(entry)) return QH_NOT_FINITE;
            largest = larger(largest, fabs(entry));
        }
        /* The norm only steers a search, so it need not be measured again. */
        node->leaf_norm = larger(node->leaf_norm, largest);
    }
    return QH_OK;
}

/* A huge factor with a tiny one would overflow or underflow in products, so cancel their scales. */
static void finish_block(Worker *w, LowRank *block) {
    Panel sides[2] = {block->u, block->v};
    int exponents[2];
    for (int s = 0; s < 2; s++) {
        double size =
            qh_kernels->norm(length(sides[s].rows), sides[s].width, sides[s].at, sides[s].ld);
        if (!isfinite(size)) qh_fail(w, QH_NOT_FINITE);
        frexp(size, &exponents[s]);
    }
    int huge = exponents[1] > exponents[0],
        excess = (int)min_idx(exponents[huge], -exponents[!huge]);
    for (int s = 0; s < 2 && excess > 32; s++)
        for (idx i = 0; i < length(sides[s].rows) * sides[s].width; i++)
            sides[s].at[i] = ldexp(sides[s].at[i], s == huge ? -excess : excess);
}

typedef struct {
    const Recipe *recipe;
    qh_matrix **out;
    idx node;
} Build;

static void build_node(Worker *w, void *argument) {
    const Build *job = argument;
    const Recipe *recipe = job->recipe;
    qh_matrix *a = job->node ? *job->out : qh_create(w, recipe->size, recipe->leaf_size, job->out);
    Node *node = &a->nodes[job->node];
    Mark mark = w->top;
    qh_checkpoint(w);
    if (is_leaf(a, job->node)) {
        recipe->fill_leaf(w, recipe->source, job->node, node->span, qh_new_leaf(w, node));
        qh_release(w, mark);
        qh_finish_leaf(w, node);
        return;
    }
    Build halves[2];
    for (int s = 0; s < 2; s++) {
        LowRank *block = &node->off[s];
        halves[s] = (Build){recipe, job->out, half(job->node, s)};
        recipe->fill_block(w, recipe->source, job->node, s, span_of(a, half(job->node, s)),
                           span_of(a, half(job->node, 1 - s)), block);
        qh_release(w, mark);
        finish_block(w, block);
    }
    qh_both(w, length(node->span) >= 10 * TASK_ROWS, build_node, halves, build_node, halves + 1);
}

qh_status qh_build(qh_control *control, Recipe recipe, qh_matrix **out) {
    return qh_run(control, build_node, &(Build){&recipe, out, 0}, out);
}
