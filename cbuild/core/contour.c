/* Two weighted sums of psi(z) over the same points, transposed and as trees. Each off-diagonal
 * block of psi(z) has the rank of the band, so one truncation of such pieces gives a block. */
#include <math.h>

#include "matrix.h"
#include "resolvent.h"
#include "uneven.h"

/* The share of the threshold that all pieces together may lose at their ends. */
static const double TRIM_SHARE = 0.1;
/* As eps, this makes a threshold absolute: an error in a sum is one in G, however large the sum. */
static const double BELOW_ROUNDOFF = 1e-20;
/* A node of more rows makes its own blocks before those of its halves. */
enum { LARGEST_FROM_LEAVES = 1 << 15 };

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
    Unevenness uneven = qh_find_unevenness(w, lists[0], sums->threshold);
    Panel kept[2] = {qh_kept_rows(w, lists[0], &uneven), qh_kept_rows(w, lists[1], &uneven)};
    for (idx i = 0; i < (job->side ? count : 2 * count); i++)
        qh_even_out((job->side ? lefts : rights)[i], &uneven);
    Accuracy absolute = {BELOW_ROUNDOFF, sums->threshold / BELOW_ROUNDOFF};
    idx expected_rank = job->expected_rank;
    for (int k = 0; k < 2; k++) {
        w->result = k;
        LowRank *block = &(*sums->out[k])->nodes[job->first].off[!job->side];
        qh_truncate(w, lists[k], absolute, expected_rank, block);
        expected_rank = block->u.width + block->u.width / 10;
        qh_restore_rows(w, block, &uneven, kept[k]);
    }
    qh_release(w, mark);
}

static void assemble_leaves(Worker *w, const Sums *sums, idx node) {
    Mark mark = w->top;
    Node *nodes[2] = {(*sums->out[0])->nodes + node, (*sums->out[1])->nodes + node};
    double *leaves[2];
    for (int k = 0; k < 2; k++) w->result = k, leaves[k] = qh_new_leaf(w, nodes[k]);
    const ResolventKernels *kernels = qh_kernels->resolvent;
    (is_tridiagonal(sums->pencil) ? kernels->fill_tridiagonal_leaves : kernels->fill_leaves)(
        w, sums->resolvents, sums->groups, sums->group_count, nodes[0]->span, leaves);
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
        blocks[s] = (Job){sums, node, 1, s, guess ? guess : 16 * sums->resolvents->width[s]};
    }
    qh_both(w, is_large, assemble_blocks, blocks, assemble_blocks, blocks + 1);
}

/* From the root down while the nodes are large, so that the resolvents, which are as large as the
 * sums, can go as those grow. The blocks above tell how wide a sketch should be. */
static void assemble_large_node(Worker *w, void *argument) {
    const Job *job = argument;
    const Sums *sums = job->sums;
    const qh_matrix *a = *sums->out[0];
    idx node = job->first;
    if (is_leaf(a, node) || length(span_of(a, node)) <= LARGEST_FROM_LEAVES) {
        assemble_node(w, argument);
        for (idx g = 0; node && g < sums->group_count; g++)
            qh_discard_rows(sums->resolvents + g, span_of(a, node));
        return;
    }
    Job halves[2], blocks[2];
    for (int s = 0; s < 2; s++) {
        idx above = node ? a->nodes[(node - 1) / 2].off[!s].u.width : 0;
        halves[s] = (Job){sums, half(node, s), 1, 0, 0};
        blocks[s] = (Job){sums, node, 1, s, above ? above : 32 * sums->resolvents->width[s]};
    }
    qh_both(w, true, assemble_blocks, blocks, assemble_blocks, blocks + 1);
    qh_both(w, true, assemble_large_node, halves, assemble_large_node, halves + 1);
}

static void assemble(Worker *w, void *argument) {
    Sums *sums = argument;
    sums->groups = qh_scratch(w, sums->group_count, sizeof(Group));
    sums->resolvents = qh_scratch(w, sums->group_count, sizeof(Resolvent));
    qh_reserve_resolvents(w, sums->pencil, sums->group_count);
    for (idx g = 0; g < sums->group_count; g++) {
        sums->groups[g] = qh_group(sums->points + g * LANES, sums->count - g * LANES);
        sums->resolvents[g] = qh_new_resolvent(w, sums->pencil, true);
    }
    invert_groups(w, &(Job){sums, 0, sums->group_count, 0, 0});
    for (int k = 0; k < 2; k++) qh_create(w, sums->pencil->size, sums->leaf_size, sums->out[k]);
    assemble_large_node(w, &(Job){sums, 0, 1, 0, 0});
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
