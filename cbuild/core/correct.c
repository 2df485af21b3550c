/* BiCGSTAB on the two systems of multigrid.h: one for the change, and one for the jumps.
 *
 * The matrix has no positive entry off its diagonal. So if it maps some positive vector to a
 * positive one, its inverse has no negative entry, and that vector bounds the error of any other
 * solution. The jumps are such a vector. A slow mode that the cycles miss fails this test. */
#include <float.h>
#include <math.h>
#include <string.h>

#include "multigrid.h"

enum { CHANGE, JUMPS };

/* What a pass finds in one part. */
typedef struct {
    Pair first, second, largest_residual, largest_x;
} Totals;

typedef struct {
    const Grid *grid;
    double *imbalances;
    Pair *x, *r, *p, *v, *z, *t;
    Pair alpha, beta, omega;
    Totals totals[MOST_PARTS];
} Solver;

/* Any fixed vector serves as the shadow residual. A random one does not break down. */
static inline double shadow(idx j) {
    uint32_t hash = (uint32_t)j * 0x9E3779B1u;
    return (double)(int32_t)((hash ^ hash >> 15) * 0x85EBCA6Bu) * 0x1p-31;
}

typedef int64_t PairBits __attribute__((vector_size(16)));

static inline Pair magnitude(Pair x) { return (Pair)((PairBits)x & INT64_MAX); }

static inline Pair larger_pair(Pair a, Pair b) {
    return (Pair){larger(a[0], b[0]), larger(a[1], b[1])};
}

static Totals run(Worker *w, Solver *s, PartTask *pass) {
    Totals all = {0};
    memset(s->totals, 0, sizeof s->totals);
    qh_each_part(w, s->grid, pass, s);
    for (const Totals *own = s->totals; own < s->totals + s->grid->parts; own++) {
        all.first += own->first, all.second += own->second;
        all.largest_residual = larger_pair(all.largest_residual, own->largest_residual);
        all.largest_x = larger_pair(all.largest_x, own->largest_x);
    }
    return all;
}

static void new_direction(void *argument, idx part, idx start, idx stop) {
    Solver *s = argument;
    const Pair beta = s->beta, omega = s->omega;
    (void)part;
    for (idx j = start; j < stop; j++) s->p[j] = s->r[j] + beta * (s->p[j] - omega * s->v[j]);
}

static void image_of_direction(void *argument, idx part, idx start, idx stop) {
    Solver *s = argument;
    const Grid grid = *s->grid;
    Pair total = {0, 0};
    for (idx j = start; j < stop; j++)
        total += shadow(j) * (s->v[j] = left_side_of_cycle(&grid, j, s->p, s->z));
    s->totals[part].first = total;
}

static void image_of_residual(void *argument, idx part, idx start, idx stop) {
    Solver *s = argument;
    const Grid grid = *s->grid;
    Totals own = {0};
    for (idx j = start; j < stop; j++) {
        Pair t = s->t[j] = left_side_of_cycle(&grid, j, s->r, s->z);
        own.first += t * s->r[j], own.second += t * t;
    }
    s->totals[part] = own;
}

static inline void advance(Solver *s, idx part, idx start, idx stop, Pair step, const Pair *image) {
    Totals own = {0};
    for (idx j = start; j < stop; j++) {
        Pair x = s->x[j] += step * s->z[j], r = s->r[j] -= step * image[j];
        own.first += shadow(j) * r;
        own.largest_residual = larger_pair(magnitude(r), own.largest_residual);
        own.largest_x = larger_pair(magnitude(x), own.largest_x);
    }
    s->totals[part] = own;
}

static void first_half(void *argument, idx part, idx start, idx stop) {
    Solver *s = argument;
    advance(s, part, start, stop, s->alpha, s->v);
}

static void second_half(void *argument, idx part, idx start, idx stop) {
    Solver *s = argument;
    advance(s, part, start, stop, s->omega, s->t);
}

/* The true residual, which is as large as its rounding errors allow; infinite if it is NaN. */
static void restart(void *argument, idx part, idx start, idx stop) {
    Solver *s = argument;
    const Grid grid = *s->grid;
    Totals own = {0};
    for (idx j = start; j < stop; j++) {
        Pair r = s->r[j] = (Pair){s->imbalances[j], 1} - left_side(&grid, j, s->x);
        double terms = grid.rows[j + 1].first - grid.rows[j].first;
        Pair size = magnitude(r) + DBL_EPSILON * sqrt(4 + terms) * magnitude(s->x[j]);
        if (!(s->x[j][JUMPS] > 0 && size[CHANGE] + size[JUMPS] >= 0)) size[JUMPS] = INFINITY;
        own.first += shadow(j) * r, s->p[j] = s->v[j] = (Pair){0, 0};
        own.largest_residual = larger_pair(size, own.largest_residual);
        own.largest_x = larger_pair(magnitude(s->x[j]), own.largest_x);
    }
    s->totals[part] = own;
}

static inline void add_exactly(Pair *sum, double term) {
    double before = (*sum)[0], after = before + term, taken = after - before;
    *sum = (Pair){after, (*sum)[1] + ((before - (after - taken)) + (term - taken))};
}

/* A rounded flow is as good as a rounded rate. But a rounded sum would make or lose probability,
 * which a stiff chain magnifies, so the sums keep their rounding errors. */
static void find_imbalances(const qh_chain *chain, const double *visits, Solver *s) {
    Pair *sums = memset(s->r, 0, chain->size * sizeof *sums);
    for (idx j = 0; j < chain->size; j++)
        for (int32_t k = chain->starts[j]; k < chain->starts[j + 1]; k++) {
            /* Volatile, lest the product be fused into a sum. */
            volatile double flow = visits[chain->sources[k]] * chain->chances[k];
            add_exactly(sums + j, flow), add_exactly(sums + chain->sources[k], -flow);
        }
    for (idx j = 0; j < chain->size; j++)
        s->imbalances[j] = (sums[j][0] + sums[j][1]) / s->grid->flows[j];
}

/* A system that is solved to rounding stands still, and the other goes on. */
static Pair ratio(Pair a, Pair b) {
    Pair found = a / b;
    return (Pair){isfinite(found[0]) ? found[0] : 0, isfinite(found[1]) ? found[1] : 0};
}

/* A change that is right to its own rounding is done, and the next call goes on from there. */
static bool is_done(Totals t, double tolerance) {
    double certainty = 1 - t.largest_residual[JUMPS];
    double rounding = 8 * DBL_EPSILON * t.largest_x[CHANGE];
    return certainty > 0.5 && t.largest_residual[CHANGE] <=
                                  larger(tolerance * certainty / t.largest_x[JUMPS], rounding);
}

typedef struct {
    const qh_chain *chain;
    const double *visits;
    idx anchor;
    double tolerance;
    idx most_cycles;
    double *change, *jumps;
    qh_proof *proof;
} Job;

static void iterate(Worker *w, const Job *job, Solver *s, Pair rho) {
    for (int64_t *cycles = &job->proof->cycles;;) {
        run(w, s, new_direction);
        qh_cycle(w, s->grid, s->p, s->z);
        s->alpha = ratio(rho, run(w, s, image_of_direction).first);
        Totals found = run(w, s, first_half);
        if (++*cycles == job->most_cycles || is_done(found, job->tolerance)) return;
        qh_cycle(w, s->grid, s->r, s->z);
        found = run(w, s, image_of_residual);
        s->omega = ratio(found.first, found.second);
        found = run(w, s, second_half);
        if (++*cycles == job->most_cycles || is_done(found, job->tolerance)) return;
        s->beta = ratio(found.first * s->alpha, rho * s->omega), rho = found.first;
    }
}

static void correct(Worker *w, void *argument) {
    const Job *job = argument;
    idx size = job->chain->size;
    Solver s = {.grid = qh_grids(w, job->chain, job->visits, job->anchor),
                .imbalances = job->change};
    Pair **vectors[] = {&s.x, &s.r, &s.p, &s.v, &s.z, &s.t};
    for (int i = 0; i < 6; i++) *vectors[i] = qh_scratch(w, size, sizeof(Pair));
    memset(s.x, 0, size * sizeof *s.x);
    find_imbalances(job->chain, job->visits, &s);

    job->proof->cycles = 0;
    Totals found = run(w, &s, restart);
    /* The residual that is carried along may drift from the true one, which a second start mends.
     */
    for (int start = 0;
         start < 2 && job->proof->cycles < job->most_cycles && !is_done(found, job->tolerance);
         start++) {
        iterate(w, job, &s, found.first);
        found = run(w, &s, restart);
    }
    job->proof->imbalance = found.largest_residual[CHANGE];
    job->proof->certainty = 1 - found.largest_residual[JUMPS];
    for (idx j = 0; j < size; j++) job->change[j] = s.x[j][CHANGE], job->jumps[j] = s.x[j][JUMPS];
}

qh_status qh_correct(qh_control *control, const qh_chain *chain, const double *visits,
                     int64_t anchor, double tolerance, int64_t most_cycles, double *change,
                     double *jumps, qh_proof *proof) {
    Job job = {chain, visits, anchor, tolerance, most_cycles, change, jumps, proof};
    return qh_run(control, correct, &job, NULL);
}
