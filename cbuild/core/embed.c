/* From one partition to another. A dense array is the partition with a single leaf. */
#include <string.h>

#include "matrix.h"

typedef struct {
    const qh_matrix *a;
    const int64_t *places;
    Accuracy accuracy;
} Embedding;

/* Append the blocks of a that meet these rows and columns; only count them if list is NULL. */
static idx gather(const qh_matrix *a, idx i, Span rows, Span cols, Pieces *list) {
    const Node *node = &a->nodes[i];
    if (!meet(node->span, rows) || !meet(node->span, cols)) return 0;
    if (node->leaf) {
        Panel entries = {node->leaf, node->span, length(node->span), length(node->span)};
        if (list) qh_append(list, (Piece){1, entries, {.rows = node->span}, true}, rows, cols);
        return 1;
    }
    idx count = 2;
    for (int s = 0; s < 2; s++) {
        if (list) qh_append(list, (Piece){1, node->off[s].u, node->off[s].v, false}, rows, cols);
        count += gather(a, half(i, s), rows, cols, list);
    }
    return count;
}

static Pieces pieces_of(Worker *w, const qh_matrix *a, Span rows, Span cols) {
    Pieces list = qh_new_pieces(w, gather(a, 0, rows, cols, NULL));
    gather(a, 0, rows, cols, &list);
    return list;
}

static idx place(const Embedding *job, idx i) { return job->places ? job->places[i] : i; }

static idx first_at_or_after(const Embedding *job, idx target) {
    idx low = 0, high = job->a->size;
    while (low < high) {
        idx middle = low + (high - low) / 2;
        if (place(job, middle) < target) low = middle + 1;
        else high = middle;
    }
    return low;
}

static Span source_span(const Embedding *job, Span target) {
    return (Span){first_at_or_after(job, target.start), first_at_or_after(job, target.stop)};
}

static Span target_span(const Embedding *job, Span source) {
    return (Span){place(job, source.start), place(job, source.stop - 1) + 1};
}

static void fill_leaf(Worker *w, const void *source, idx node, Span span, double *leaf) {
    (void)node;
    const Embedding *job = source;
    Span from = source_span(job, span);
    idx n = length(from);
    double *entries = n == length(span) ? leaf : qh_zeros(w, n * n);
    qh_expand(w, pieces_of(w, job->a, from, from), from, from, entries, n);
    for (idx i = 0; entries != leaf && i < n; i++) {
        double *row = leaf + (place(job, from.start + i) - span.start) * length(span);
        for (idx j = 0; j < n; j++)
            row[place(job, from.start + j) - span.start] = entries[i * n + j];
    }
}

static void scatter(const Embedding *job, Panel from, Panel to) {
    memset(to.at, 0, length(to.rows) * to.width * sizeof(double));
    for (idx i = from.rows.start; i < from.rows.stop; i++)
        memcpy(row_of(to, place(job, i)), row_of(from, i), to.width * sizeof(double));
}

static Panel scratch_copy(Worker *w, Panel p) {
    Panel copy = qh_new_panel(w, p.rows, p.width);
    qh_copy_rows(p, copy);
    return copy;
}

static void fill_block(Worker *w, const void *source, idx node, int side, Span rows, Span cols,
                       LowRank *block) {
    (void)node, (void)side;
    enum { FIRST_GUESS = 9 };
    const Embedding *job = source;
    Pieces list = pieces_of(w, job->a, source_span(job, rows), source_span(job, cols));
    LowRank found;
    if (list.count == 1 && !list.at->dense) {
        found = (LowRank){list.at->u, list.at->v};
    } else {
        qh_truncate(w, list, job->accuracy, FIRST_GUESS, block);
        if (!job->places || is_zero(block->u)) return;
        found = (LowRank){scratch_copy(w, block->u), scratch_copy(w, block->v)};
        qh_free_values(block->u.at);
        *block = (LowRank){0};
    }
    qh_allocate_block(w, block, target_span(job, found.u.rows), target_span(job, found.v.rows),
                      found.u.width);
    scatter(job, found.u, block->u);
    scatter(job, found.v, block->v);
}

qh_status qh_embed(qh_control *control, const qh_matrix *a, const int64_t *places, int64_t size,
                   int64_t leaf_size, double eps, qh_matrix **out) {
    Embedding job = {a, places, {eps, 0}};
    for (idx i = 0; i < a->count; i++)
        job.accuracy.scale = larger(job.accuracy.scale, a->nodes[i].leaf_norm);
    return qh_build(control, (Recipe){size, leaf_size, fill_leaf, fill_block, &job}, out);
}

qh_status qh_from_dense(qh_control *control, int64_t size, int64_t leaf_size, const double *entries,
                        double eps, qh_matrix **out) {
    Node root = {.span = {0, size}, .leaf = (double *)entries};
    /* The scale is the largest entry: a row sum could exceed the 2-norm by sqrt(size). */
    root.leaf_norm = size > leaf_size ? qh_kernels->norm(size * size, 1, entries, 1) : 0;
    return qh_embed(control, &(qh_matrix){size, size, 1, &root, false}, NULL, size, leaf_size, eps,
                    out);
}

typedef struct {
    const qh_matrix *a;
    double *out;
} Expansion;

static void expand(Worker *w, void *argument) {
    const Expansion *job = argument;
    Span all = span_of(job->a, 0);
    qh_expand(w, pieces_of(w, job->a, all, all), all, all, job->out, length(all));
}

qh_status qh_to_dense(qh_control *control, const qh_matrix *a, double *out) {
    return qh_run(control, expand, &(Expansion){a, out}, NULL);
}
