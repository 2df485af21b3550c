#include "multigrid.h"

enum { LEAST_PART = 1 << 14 };
/* A constant on each group has too much energy, and so corrects too little. */
#define OVERCORRECTION 1.5
#define FALL_OF_WORK 0.55

typedef struct {
    const Grid *grid;
    PartTask *task;
    void *argument;
    idx first, count, stride;
} Parts;

static void run_parts(Worker *w, void *argument) {
    const Parts *p = argument;
    if (p->count == 1) {
        idx start = p->first * p->grid->part_size;
        p->task(p->argument, p->first, start, min_idx(start + p->grid->part_size, p->grid->size));
    } else if (p->count) {
        Parts low = *p, high = *p;
        low.count = p->count / 2, high.count -= low.count, high.first += low.count * p->stride;
        qh_both(w, true, run_parts, &low, run_parts, &high);
    }
}

void qh_each_part(Worker *w, const Grid *grid, PartTask *task, void *argument) {
    qh_checkpoint(w);
    run_parts(w, &(Parts){grid, task, argument, 0, grid->parts, 1});
}

static void each_of_parity(Worker *w, const Grid *grid, idx parity, PartTask *task,
                           void *argument) {
    run_parts(w, &(Parts){grid, task, argument, parity, (grid->parts + 1 - parity) / 2, 2});
}

typedef struct {
    const Grid *grid;
    const qh_chain *chain;
    const double *visits;
} Filling;

static void fill_rows(void *argument, idx part, idx start, idx stop) {
    const Filling *job = argument;
    const Grid *grid = job->grid;
    const qh_chain *chain = job->chain;
    uint32_t part_size = (uint32_t)grid->part_size;
    for (idx j = start; j < stop; j++) {
        int32_t first = chain->starts[j], low = first, high = chain->starts[j + 1];
        for (int32_t k = first; k < chain->starts[j + 1]; k++) {
            int32_t i = chain->sources[k];
            bool is_earlier =
                i >= start && i < stop ? i < j : (uint32_t)i / part_size % 2 < part % 2;
            int32_t place = is_earlier ? low++ : --high;
            grid->sources[place] = i;
            grid->weights[place] = job->visits[i] * chain->chances[k] / grid->flows[j];
        }
        grid->rows[j] = (Row){first, low};
    }
}

static void invert(Worker *w, Grid *grid, const qh_chain *chain, idx anchor, double drain) {
    idx size = grid->size;
    double *exits = qh_scratch(w, size, sizeof *exits);
    for (idx j = 0; j < size; j++) exits[j] = j == anchor ? drain / grid->flows[j] : 1e-100;
    grid->inverse = qh_dense_visits(w, chain, exits);
    for (idx i = 0; i < size; i++)
        for (idx j = 0; j < size; j++)
            grid->inverse[i * size + j] *= grid->flows[i] / grid->flows[j];
}

static Pair *pairs(Worker *w, idx count) { return qh_scratch(w, count, sizeof(Pair)); }

static Grid *grids_from(Worker *w, const qh_chain *chain, const double *visits, idx anchor,
                        double drain) {
    idx size = chain->size, entries = chain->starts[size];
    Grid *grid = qh_scratch(w, 1, sizeof *grid);
    *grid = (Grid){.size = size, .parts = 1};
    while (grid->parts < MOST_PARTS && size >= 2 * grid->parts * LEAST_PART) grid->parts *= 2;
    grid->part_size = (size + grid->parts - 1) / grid->parts;
    /* Summed anew, so that what leaves one state is just what enters the others. */
    grid->flows = qh_zeros(w, size), grid->flows[anchor] = drain;
    for (idx k = 0; k < entries; k++)
        grid->flows[chain->sources[k]] += visits[chain->sources[k]] * chain->chances[k];
    grid->rows = qh_scratch(w, size + 1, sizeof(Row)), grid->rows[size].first = (int32_t)entries;
    grid->sources = qh_scratch(w, entries, sizeof(int32_t));
    grid->weights = qh_scratch(w, entries, sizeof(double));
    qh_each_part(w, grid, fill_rows, &(Filling){grid, chain, visits});
    if (size <= COARSEST) return invert(w, grid, chain, anchor, drain), grid;

    const Coarse *c = &grid->coarse;
    grid->coarse = qh_aggregate(w, chain, visits);
    grid->next = grids_from(w, &c->chain, c->visits, c->groups[anchor], drain);
    qh_discard(c->chain.sources, grid->next->rows[c->chain.size].first * sizeof(int32_t));
    qh_discard(c->chain.chances, grid->next->rows[c->chain.size].first * sizeof(double));
    grid->smooth = pairs(w, size);
    grid->b = pairs(w, c->chain.size), grid->x = pairs(w, c->chain.size);
    grid->again = pairs(w, c->chain.size);
    return grid;
}

Grid *qh_grids(Worker *w, const qh_chain *chain, const double *visits, idx anchor) {
    Grid *finest = grids_from(w, chain, visits, anchor, visits[anchor]);
    /* A grid is visited twice as often as the one above, while its work still falls by depth. */
    double work = (double)(finest->rows[finest->size].first + finest->size), visits_here = 1;
    for (Grid *grid = finest; grid->next; grid = grid->next) {
        const Grid *next = grid->next;
        work *= FALL_OF_WORK;
        bool twice = next->next &&
                     2 * visits_here * (double)(next->rows[next->size].first + next->size) < work;
        visits_here *= grid->visits_below = 1 + twice;
    }
    return finest;
}

typedef struct {
    const Grid *grid;
    const Pair *b;
    Pair *x;
} Step;

static void restrict_flows(void *argument, idx part, idx start, idx stop) {
    const Step s = *(const Step *)argument;
    const Grid grid = *s.grid;
    (void)part;
    for (idx group = start; group < stop; group++) {
        Pair total = {0, 0};
        for (int32_t m = grid.coarse.firsts[group]; m < grid.coarse.firsts[group + 1]; m++)
            total += grid.flows[grid.coarse.members[m]] * s.b[grid.coarse.members[m]];
        grid.b[group] = total / grid.next->flows[group];
    }
}

static void coarse_residual(void *argument, idx part, idx start, idx stop) {
    const Grid *grid = ((const Step *)argument)->grid, next = *grid->next;
    (void)part;
    for (idx j = start; j < stop; j++) grid->b[j] = residual_of_cycle(&next, j, grid->x);
}

static void add_again(void *argument, idx part, idx start, idx stop) {
    const Grid *grid = ((const Step *)argument)->grid;
    (void)part;
    for (idx j = start; j < stop; j++) grid->x[j] += grid->again[j];
}

static void prolong(void *argument, idx part, idx start, idx stop) {
    const Step s = *(const Step *)argument;
    const Grid grid = *s.grid;
    (void)part;
    for (idx j = start; j < stop; j++) s.x[j] = OVERCORRECTION * grid.x[grid.coarse.groups[j]];
}

typedef struct {
    const Grid *grid;
    const Pair *b, *before;
    Pair *after;
} Sweep;

static void sweep_part(void *argument, idx part, idx start, idx stop) {
    const Sweep s = *(const Sweep *)argument;
    const Grid grid = *s.grid;
    (void)part;
    for (idx j = start; j < stop; j++)
        s.after[j] = s.b[j] + weighed(&grid, grid.rows[j].first, grid.rows[j].later, s.after) +
                     weighed(&grid, grid.rows[j].later, grid.rows[j + 1].first, s.before);
}

/* Always away from the anchor, as most of a queue's flow goes. A sweep back gains far less. */
static void sweep(Worker *w, const Grid *grid, const Pair *b, const Pair *before, Pair *after) {
    for (idx parity = 0; parity < 2; parity++)
        each_of_parity(w, grid, parity, sweep_part, &(Sweep){grid, b, before, after});
}

void qh_cycle(Worker *w, const Grid *grid, const Pair *b, Pair *x) {
    if (grid->inverse) {
        for (idx j = 0; j < grid->size; j++) x[j] = (Pair){0, 0};
        for (idx i = 0; i < grid->size; i++)
            for (idx j = 0; j < grid->size; j++) x[j] += b[i] * grid->inverse[i * grid->size + j];
        return;
    }
    Step step = {grid, b, x};
    qh_each_part(w, grid->next, restrict_flows, &step);
    qh_cycle(w, grid->next, grid->b, grid->x);
    if (grid->visits_below == 2) {
        qh_each_part(w, grid->next, coarse_residual, &step);
        qh_cycle(w, grid->next, grid->b, grid->again);
        qh_each_part(w, grid->next, add_again, &step);
    }
    qh_each_part(w, grid, prolong, &step);
    sweep(w, grid, b, x, grid->smooth);
    sweep(w, grid, b, grid->smooth, x);
}
