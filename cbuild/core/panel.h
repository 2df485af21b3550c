/* Tall matrices that are zero outside a range of rows, and sums of their outer products.
 * Rows and columns are always numbered as in the whole matrix. */
#ifndef QH_PANEL_H
#define QH_PANEL_H
#include "dense.h"

typedef struct {
    idx start, stop;
} Span;

static inline idx length(Span s) { return s.stop - s.start; }

static inline Span overlap(Span a, Span b) {
    Span s = {max_idx(a.start, b.start), min_idx(a.stop, b.stop)};
    return s.start < s.stop ? s : (Span){0, 0};
}

static inline bool meet(Span a, Span b) { return length(overlap(a, b)) > 0; }

static inline Span hull(Span a, Span b) {
    if (!length(a)) return b;
    if (!length(b)) return a;
    return (Span){min_idx(a.start, b.start), max_idx(a.stop, b.stop)};
}

/* A view that owns nothing. `at` is the first stored row. */
typedef struct {
    double *at;
    Span rows;
    idx width, ld;
} Panel;

static inline double *row_of(Panel p, idx i) { return p.at + (i - p.rows.start) * p.ld; }

static inline Panel within(Panel p, Span rows) {
    rows = overlap(p.rows, rows);
    return (Panel){length(rows) ? row_of(p, rows.start) : NULL, rows, p.width, p.ld};
}

static inline bool is_zero(Panel p) { return !length(p.rows) || !p.width; }

/* u v^T */
typedef struct {
    Panel u, v;
} LowRank;

/* alpha u v^T. If `dense`, u holds the entries themselves, and v gives only their columns. */
typedef struct {
    double alpha;
    Panel u, v;
    bool dense;
} Piece;

typedef struct {
    Piece *at;
    idx count;
} Pieces;

/* A zeroed panel in scratch memory. */
Panel qh_new_panel(Worker *w, Span rows, idx width);

/* out += a^T b */
void qh_add_inner(Worker *w, Panel a, Panel b, double *out, idx ld);

/* y += alpha a c, where the rows of y include those of a. */
void qh_add_outer(Worker *w, double alpha, Panel a, Operand c, Panel y);

/* Copy the rows of `to` from a panel that has them all. */
void qh_copy_rows(Panel from, Panel to);

/* The shortest span that leaves out sizes totalling at most `allowance` at each end. */
Span qh_trim(Span rows, const double *sizes, double allowance);

/* The rows that matter in u v^T, where each of the others has absolute sum below `negligible`. */
Span qh_rows_that_matter(Worker *w, Panel u, Panel v, double negligible);

Pieces qh_new_pieces(Worker *w, idx capacity);

/* Append the part of a piece on these rows and columns, unless it is zero. */
void qh_append(Pieces *list, Piece piece, Span rows, Span cols);

/* Drop the trailing columns of each piece as far as their inf-norm is below `negligible`. */
void qh_prune(Pieces *list, double negligible);

/* out += the pieces, where out is the dense block on these rows and columns. */
void qh_expand(Worker *w, Pieces list, Span rows, Span cols, double *out, idx ld);

/* Give an empty block its own, uninitialized storage. */
void qh_allocate_block(Worker *w, LowRank *block, Span rows, Span cols, idx rank);

/* Truncation stops at an error of eps times `scale` or the block's own norm, whichever is larger.
 */
typedef struct {
    double eps, scale;
} Accuracy;

/* Fill an empty block with the sum of the pieces, at the least rank that the accuracy allows. */
void qh_truncate(Worker *w, Pieces list, Accuracy accuracy, idx expected_rank, LowRank *out);

#endif
