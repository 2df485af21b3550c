/* The tree behind qh_matrix. */
#ifndef QH_MATRIX_H
#define QH_MATRIX_H
#include "panel.h"

/* A diagonal block: either a dense leaf, or two halves and the blocks between them.
 * off[s] has its rows in half s and its columns in half 1 - s.
 *
 * In a factorization the node stands for
 *     diag(half 0, half 1) + diag(u0, u1) core [0 v0^T; v1^T 0],
 * and a plain matrix is the case where core is the identity, which NULL stands for. */
typedef struct {
    Span span;
    double *leaf, leaf_norm;
    LowRank off[2];
    double *core;
} Node;

/* Node i has the halves 2i + 1 and 2i + 2, so matrices of one partition share their numbering.
 * Numbers that the tree does not reach have empty spans. */
struct qh_matrix {
    idx size, leaf_size, count;
    Node *nodes;
    bool is_given_up;
};

/* Below this many rows a subtree is not worth handing to another thread. */
enum { TASK_ROWS = 100 };

static inline idx half(idx node, int side) { return 2 * node + 1 + side; }
static inline Span span_of(const qh_matrix *a, idx node) { return a->nodes[node].span; }

static inline bool is_leaf(const qh_matrix *a, idx node) {
    return length(span_of(a, node)) <= a->leaf_size;
}

/* The part of the core that joins the columns of off[row].u to those of off[col].v. */
static inline double *core_part(const Node *node, int row, int col, idx *ld) {
    idx first = node->off[0].u.width;
    *ld = first + node->off[1].u.width;
    return node->core + row * first * *ld + col * first;
}

/* Set *out to a partition whose leaves are still to be made, and whose blocks are zero. */
qh_matrix *qh_create(Worker *w, idx size, idx leaf_size, qh_matrix **out);

/* The call will not read this node again, which frees its values if the matrix was given up. */
void qh_done_with(const qh_matrix *a, idx node);

/* Give a node a zeroed leaf. Once it is filled, qh_finish_leaf measures and checks it. */
double *qh_new_leaf(Worker *w, Node *node);
void qh_finish_leaf(Worker *w, Node *node);

/* Make a matrix whose leaves and blocks can be filled each on its own. */
typedef struct {
    idx size, leaf_size;
    void (*fill_leaf)(Worker *w, const void *source, idx node, Span span, double *leaf);
    void (*fill_block)(Worker *w, const void *source, idx node, int side, Span rows, Span cols,
                       LowRank *block);
    const void *source;
} Recipe;

qh_status qh_build(qh_control *control, Recipe recipe, qh_matrix **out);

/* op(the diagonal block at `node`) times x, in scratch memory. */
Panel qh_image(Worker *w, const qh_matrix *a, idx node, bool transpose, Panel x);

#endif
