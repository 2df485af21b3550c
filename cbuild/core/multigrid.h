/* The equations for a relative change of the visits, and an approximate inverse of them.
 *
 * Each equation is divided by its state's flow, so that rare states weigh as much as likely ones:
 * x[j] - sum of weights[k] x[sources[k]] = b[j]. A drain at the anchor makes them regular. Two
 * systems are solved side by side, since a sweep waits for its indices and not for arithmetic.
 *
 * A grid is cut into parts, by its size alone. A sweep takes the even parts at once, and then the
 * odd ones, so the bits do not depend on the number of workers. */
#ifndef QH_MULTIGRID_H
#define QH_MULTIGRID_H
#include "aggregate.h"

typedef double Pair __attribute__((vector_size(16), aligned(8)));

enum { MOST_PARTS = 32 };

/* From `later` on, a sweep comes to a row's sources after the row, or at the same time. */
typedef struct {
    int32_t first, later;
} Row;

typedef struct Grid {
    idx size, parts, part_size;
    Row *rows;
    int32_t *sources;
    double *weights, *flows;
    /* The coarsest grid has its inverse, and each other the next, and its groups. */
    double *inverse;
    struct Grid *next;
    Coarse coarse;
    int visits_below;
    Pair *smooth, *b, *x, *again;
} Grid;

/* The grids lie in scratch memory. */
Grid *qh_grids(Worker *w, const qh_chain *chain, const double *visits, idx anchor);

/* x = one W-cycle applied to b: the correction from the next grid, and then two sweeps. */
void qh_cycle(Worker *w, const Grid *grid, const Pair *b, Pair *x);

/* Call `task` for the states of each part, with the part's number. */
typedef void PartTask(void *argument, idx part, idx start, idx stop);
void qh_each_part(Worker *w, const Grid *grid, PartTask *task, void *argument);

static inline Pair weighed(const Grid *grid, int32_t from, int32_t to, const Pair *x) {
    Pair total = {0, 0};
    for (int32_t k = from; k < to; k++) total += grid->weights[k] * x[grid->sources[k]];
    return total;
}

/* The left side of equation j. */
static inline Pair left_side(const Grid *grid, idx j, const Pair *x) {
    return x[j] - weighed(grid, grid->rows[j].first, grid->rows[j + 1].first, x);
}

/* For the x that a cycle has just made: its last sweep has left only the later sources' changes. */
static inline Pair residual_of_cycle(const Grid *grid, idx j, const Pair *x) {
    Pair total = {0, 0};
    for (int32_t k = grid->rows[j].later; k < grid->rows[j + 1].first; k++)
        total += grid->weights[k] * (x[grid->sources[k]] - grid->smooth[grid->sources[k]]);
    return total;
}

/* The left side of equation j, for the x that a cycle has just made of b. */
static inline Pair left_side_of_cycle(const Grid *grid, idx j, const Pair *b, const Pair *x) {
    return grid->inverse ? left_side(grid, j, x) : b[j] - residual_of_cycle(grid, j, x);
}

#endif
