/* From compressed sparse rows, exactly. The entries of a block are covered by a few rows and
 * columns, and each of those lines is one column of u and v. */
#include <string.h>

#include "matrix.h"

typedef struct {
    const int64_t *starts, *columns;
    const double *values;
    idx max_rank;
} Sparse;

typedef struct {
    idx at[2]; /* row and column, from the corner of the entries' bounding box */
    double value;
} Entry;

typedef struct {
    Entry *entries;
    idx count;
    Span box[2];
    idx *load[2]; /* entries in each row and in each column */
} Block;

typedef enum { BY_ROWS, BY_COLUMNS, BY_THE_FULLER_LINE } Cover;

static idx first_from(const Sparse *a, idx row, idx column) {
    idx low = a->starts[row], high = a->starts[row + 1];
    if (low == high || a->columns[low] >= column) return low;
    if (a->columns[high - 1] < column) return high;
    while (low < high) {
        idx middle = low + (high - low) / 2;
        if (a->columns[middle] < column) low = middle + 1;
        else high = middle;
    }
    return low;
}

/* The positions in `columns` and `values` of a row's entries within cols. */
static Span entries_of(const Sparse *a, idx row, Span cols) {
    return (Span){first_from(a, row, cols.start), first_from(a, row, cols.stop)};
}

static idx *new_counts(Worker *w, idx n) {
    return memset(qh_scratch(w, n, sizeof(idx)), 0, n * sizeof(idx));
}

static Block collect(Worker *w, const Sparse *a, Span rows, Span cols) {
    Block b = {0};
    for (idx i = rows.start; i < rows.stop; i++) {
        Span at = entries_of(a, i, cols);
        if (!length(at)) continue;
        b.count += length(at);
        b.box[0] = hull(b.box[0], (Span){i, i + 1});
        b.box[1] = hull(b.box[1], (Span){a->columns[at.start], a->columns[at.stop - 1] + 1});
    }
    Entry *next = b.entries = qh_scratch(w, b.count, sizeof *next);
    for (int axis = 0; axis < 2; axis++) b.load[axis] = new_counts(w, length(b.box[axis]));
    for (idx i = b.box[0].start; i < b.box[0].stop; i++)
        for (Span at = entries_of(a, i, cols); length(at); at.start++, next++) {
            *next = (Entry){{i - b.box[0].start, a->columns[at.start] - b.box[1].start},
                            a->values[at.start]};
            for (int axis = 0; axis < 2; axis++) b.load[axis][next->at[axis]]++;
        }
    return b;
}

static int covering_axis(const Block *b, const Entry *e, Cover cover) {
    if (cover != BY_THE_FULLER_LINE) return cover == BY_COLUMNS;
    return b->load[1][e->at[1]] > b->load[0][e->at[0]];
}

/* Number the lines of a cover from 1, and return how many there are. */
static idx number_lines(Worker *w, const Block *b, Cover cover, idx *numbers[2]) {
    idx rank = 0;
    for (int axis = 0; axis < 2; axis++) numbers[axis] = new_counts(w, length(b->box[axis]));
    for (const Entry *e = b->entries; e < b->entries + b->count; e++) {
        int axis = covering_axis(b, e, cover);
        if (!numbers[axis][e->at[axis]]) numbers[axis][e->at[axis]] = ++rank;
    }
    return rank;
}

static void fill_block(Worker *w, const void *source, idx node, int side, Span rows, Span cols,
                       LowRank *block) {
    (void)node, (void)side;
    const Sparse *a = source;
    Block b = collect(w, a, rows, cols);
    if (!b.count) return;
    idx rank = INT64_MAX, *numbers[2] = {NULL, NULL}, *candidate[2];
    Cover best = BY_ROWS;
    for (Cover cover = BY_ROWS; cover <= BY_THE_FULLER_LINE; cover++) {
        idx lines = number_lines(w, &b, cover, candidate);
        if (lines < rank) rank = lines, best = cover, memcpy(numbers, candidate, sizeof numbers);
    }
    idx storage = rank * (length(b.box[0]) + length(b.box[1]));
    bool well_filled = storage <= 8 * b.count;
    if (rank > a->max_rank && !well_filled) qh_fail(w, QH_HIGH_RANK);

    Panel sides[2] = {qh_new_panel(w, b.box[0], rank), qh_new_panel(w, b.box[1], rank)};
    for (const Entry *e = b.entries; e < b.entries + b.count; e++) {
        int axis = covering_axis(&b, e, best);
        idx line = numbers[axis][e->at[axis]] - 1;
        sides[axis].at[e->at[axis] * rank + line] = 1;
        sides[1 - axis].at[e->at[1 - axis] * rank + line] = e->value;
    }
    /* A filled patch may have far lower rank than its pattern. The corner of a band does not. */
    if (rank > 8 && 4 * b.count > 3 * length(b.box[0]) * length(b.box[1])) {
        Piece exact = {1, sides[0], sides[1], false};
        qh_truncate(w, (Pieces){&exact, 1}, (Accuracy){0, 0}, 8, block);
        if (2 * block->u.width <= rank) return;
        qh_free_values(block->u.at);
        *block = (LowRank){0};
    }
    qh_allocate_block(w, block, b.box[0], b.box[1], rank);
    qh_copy_rows(sides[0], block->u);
    qh_copy_rows(sides[1], block->v);
}

static void fill_leaf(Worker *w, const void *source, idx node, Span span, double *leaf) {
    (void)w, (void)node;
    const Sparse *a = source;
    for (idx i = span.start; i < span.stop; i++, leaf += length(span))
        for (Span at = entries_of(a, i, span); length(at); at.start++)
            leaf[a->columns[at.start] - span.start] = a->values[at.start];
}

qh_status qh_from_sparse(qh_control *control, int64_t size, int64_t leaf_size,
                         const int64_t *starts, const int64_t *columns, const double *values,
                         int64_t max_rank, qh_matrix **out) {
    Sparse a = {starts, columns, values, max_rank};
    return qh_build(control, (Recipe){size, leaf_size, fill_leaf, fill_block, &a}, out);
}
