/* Two weighted sums of psi(z) over the same points, transposed and as trees. Each off-diagonal
 * block of psi(z) has the rank of the band, so a block of the sum is one truncation of such pieces.
 */
#include <math.h>

#include "matrix.h"
#include "resolvent.h"

/* The share of the threshold that all pieces together may lose at their ends. */
static const double TRIM_SHARE = 0.1;
/* The pieces cancel, and leave errors of about this times their own size, at their full rank. */
static const double PIECE_NOISE = 3e-16;
/* As eps, this makes a threshold absolute: an error in a sum is one in G, however large the sum. */
static const double BELOW_ROUNDOFF = 1e-20;

typedef struct {
    const qh_pencil *pencil;
    const qh_point *points;
    idx count, leaf_size, group_count;
    double threshold;
    Group *groups;
    Resolvent *resolvents;
    qh_matrix **out[2];
} Sums;

/* A range of groups, a node, or one of a node's blocks. */
typedef struct {
    const Sums *sums;
    idx first, count;
    int side;
    idx expected_rank;
} Job;

static void invert_groups(Worker *w, void *argument) {
    const Job *job = argument;
    const Sums *sums = job->sums;
    if (job->count > 1) {
        Job first = {sums, job->first, job->count / 2, 0, 0};
        Job second = {sums, job->first + first.count, job->count - first.count, 0, 0};
        qh_both(w, sums->pencil->size >= 10 * TASK_ROWS, invert_groups, &first, invert_groups,
                &second);
        return;
    }
    Mark mark = w->top;
    Resolvent *r = sums->resolvents + job->first;
    qh_kernels->resolvent->eliminate(w, sums->pencil, sums->groups + job->first, r);
    qh_kernels->resolvent->invert(w, r);
    qh_release(w, mark);
}

static void append_trimmed(Worker *w, Pieces *list, Panel u, Panel v, double negligible) {
    u = within(u, qh_rows_that_matter(w, u, v, negligible));
    v = within(v, qh_rows_that_matter(w, v, u, negligible));
    if (!is_zero(u) && !is_zero(v)) list->at[list->count++] = (Piece){1, u, v, false};
}

/* Add to each row the squared size that its terms have before they cancel. */
static void measure_rows(Worker *w, const Piece *p, Panel sizes) {
    Mark mark = w->top;
    double *squares = qh_zeros(w, p->v.width);
    qh_kernels->resolvent->square_columns(length(p->v.rows), p->v.width, p->v.at, squares);
    qh_kernels->resolvent->square_rows(length(p->u.rows), p->u.width, p->u.at, squares,
                                       row_of(sizes, p->u.rows.start));
    qh_release(w, mark);
}

/* A phase in which the chain lingers has a row of huge entries, whose rounding errors would drown
 * the others. Returns how far each row's errors exceed the threshold, or nothing if none do. */
static Panel noise_of_rows(Worker *w, Pieces list, double threshold) {
    Span rows = {0, 0};
    for (idx i = 0; i < list.count; i++) rows = hull(rows, list.at[i].u.rows);
    Panel noise = qh_new_panel(w, rows, 1);
    for (idx i = 0; i < list.count; i++) measure_rows(w, list.at + i, noise);
    double total = 0, least = pow(threshold / PIECE_NOISE, 2);
    for (idx i = 0; i < length(rows); i++) total += noise.at[i];
    if (!isfinite(total)) qh_fail(w, QH_NOT_FINITE);
    if (total <= least) return (Panel){0};
    /* Bring the largest rows down to one size, so far that all noise meets the threshold. */
    double cap = least;
    for (total = INFINITY; total > 2 * least;) {
        total = 0, cap /= 2;
        for (idx i = 0; i < length(rows); i++) total += noise.at[i] < cap ? noise.at[i] : cap;
    }
    for (idx i = 0; i < length(rows); i++) noise.at[i] = sqrt(larger(noise.at[i] / cap, 1));
    return noise;
}

static void scale_rows(Panel a, Panel factors, bool divide) {
    Span rows = overlap(a.rows, factors.rows);
    for (idx i = rows.start; i < rows.stop; i++) {
        double factor = *row_of(factors, i), *row = row_of(a, i);
        if (factor == 1) continue;
        factor = divide ? 1 / factor : factor;
        for (idx j = 0; j < a.width; j++) row[j] *= factor;
    }
}

/* The two sums share their left factors on one side, and so are scaled alike. */
static void assemble_blocks(Worker *w, void *argument) {
    const Job *job = argument;
    const Sums *sums = job->sums;
    Mark mark = w->top;
    Span rows = span_of(*sums->out[0], half(job->first, 0));
    Span cols = span_of(*sums->out[0], half(job->first, 1));
    idx count = sums->group_count;
    double negligible = TRIM_SHARE * sums->threshold / (double)count;
    Pieces lists[2] = {qh_new_pieces(w, count), qh_new_pieces(w, count)};
    Panel *lefts = qh_scratch(w, 3 * count, sizeof *lefts), *rights = lefts + count;
    for (idx g = 0; g < count; g++) {
        qh_checkpoint(w);
        qh_kernels->resolvent->generate(w, sums->resolvents + g, sums->groups + g, job->side, rows,
                                        cols, negligible, lefts + g, rights + 2 * g);
        for (int k = 0; k < 2; k++) {
            Panel factors[2] = {rights[2 * g + k], lefts[g]};
            append_trimmed(w, lists + k, factors[job->side], factors[!job->side], negligible);
        }
    }
    Panel noise = noise_of_rows(w, lists[0], sums->threshold);
    for (idx i = 0; i < (job->side ? count : 2 * count); i++)
        scale_rows((job->side ? lefts : rights)[i], noise, true);
    Accuracy absolute = {BELOW_ROUNDOFF, sums->threshold / BELOW_ROUNDOFF};
    idx expected_rank = job->expected_rank;
    for (int k = 0; k < 2; k++) {
        LowRank *block = &(*sums->out[k])->nodes[job->first].off[!job->side];
        qh_truncate(w, lists[k], absolute, expected_rank, block);
        scale_rows(block->u, noise, false);
        expected_rank = block->u.width + block->u.width / 10;
    }
    qh_release(w, mark);
}

static void assemble_leaves(Worker *w, const Sums *sums, idx node) {
    Mark mark = w->top;
    Node *nodes[2] = {(*sums->out[0])->nodes + node, (*sums->out[1])->nodes + node};
    double *leaves[2] = {qh_new_leaf(w, nodes[0]), qh_new_leaf(w, nodes[1])};
    qh_kernels->resolvent->fill_leaves(w, sums->resolvents, sums->groups, sums->group_count,
                                       nodes[0]->span, leaves);
    for (int k = 0; k < 2; k++) qh_finish_leaf(w, nodes[k]);
    qh_release(w, mark);
}

/* From how the ranks grow below this node, and on the high side: a narrow sketch is made again. */
static idx likely_rank(const qh_matrix *a, idx node, int side) {
    idx children = 0, grandchildren = 0;
    for (int s = 0; s < 2; s++) {
        idx child = half(node, s);
        children = max_idx(children, a->nodes[child].off[side].u.width);
        for (int t = 0; t < 2 && !is_leaf(a, child); t++)
            grandchildren = max_idx(grandchildren, a->nodes[half(child, t)].off[side].u.width);
    }
    idx growth = grandchildren ? max_idx(children - grandchildren, 0) : children / 4;
    return children + growth + children / 10;
}

/* From the leaves up, so that the ranks below tell how wide a sketch should be. */
static void assemble_node(Worker *w, void *argument) {
    const Job *job = argument;
    const Sums *sums = job->sums;
    const qh_matrix *a = *sums->out[0];
    idx node = job->first;
    if (is_leaf(a, node)) {
        assemble_leaves(w, sums, node);
        return;
    }
    bool is_large = length(span_of(a, node)) >= 2 * TASK_ROWS;
    Job halves[2] = {{sums, half(node, 0), 1, 0, 0}, {sums, half(node, 1), 1, 0, 0}}, blocks[2];
    qh_both(w, is_large, assemble_node, halves, assemble_node, halves + 1);
    for (int s = 0; s < 2; s++) {
        idx guess = likely_rank(a, node, !s);
        blocks[s] = (Job){sums, node, 1, s, guess ? guess : 8 * sums->resolvents->width[s]};
    }
    qh_both(w, is_large, assemble_blocks, blocks, assemble_blocks, blocks + 1);
}

static void assemble(Worker *w, void *argument) {
    Sums *sums = argument;
    sums->groups = qh_scratch(w, sums->group_count, sizeof(Group));
    sums->resolvents = qh_scratch(w, sums->group_count, sizeof(Resolvent));
    for (idx g = 0; g < sums->group_count; g++) {
        sums->groups[g] = qh_group(sums->points + g * LANES, sums->count - g * LANES);
        sums->resolvents[g] = qh_new_resolvent(w, sums->pencil, true);
    }
    invert_groups(w, &(Job){sums, 0, sums->group_count, 0, 0});
    for (int k = 0; k < 2; k++) qh_create(w, sums->pencil->size, sums->leaf_size, sums->out[k]);
    assemble_node(w, &(Job){sums, 0, 1, 0, 0});
}

qh_status qh_resolvent_sums(qh_control *control, const qh_pencil *pencil, const qh_point *points,
                            int64_t count, int64_t leaf_size, double threshold, qh_matrix **second,
                            qh_matrix **first) {
    Sums sums = {pencil,    points, count, leaf_size,      whole_lanes(count) / LANES,
                 threshold, NULL,   NULL,  {first, second}};
    *second = NULL;
    qh_status status = qh_run(control, assemble, &sums, first);
    if (status != QH_OK) qh_destroy(second);
    return status;
}
