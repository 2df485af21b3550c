/* Solves with the blocks that fronts.c keeps. */
#include <string.h>

#include "narrow.h"
#include "numbers.h"

typedef struct {
    const qh_plan *plan;
    qh_numbers kind;
    const char *values;
    int from_left;
    double *x;
    /* The fronts of a subtree, or some of its last. */
    idx start, stop;
} Solve;

/* A subtree is parted for threads while it has this many values, and this share of all. */
enum { FEWEST_VALUES = 200000, MOST_PARTS = 12 };

typedef struct {
    idx p, b;
    const char *leaving, *inverse, *entering;
    const int32_t *border;
    double *own;
} Blocks;

INLINE Blocks blocks_of(const int parts, const Solve *s, const qh_front *front) {
    idx p = front->pivots, b = front->border, bytes = s->kind == QH_COMPLEX ? 16 : 8;
    const char *leaving = s->values + bytes * front->value_start;
    return (Blocks){p,
                    b,
                    leaving,
                    leaving + bytes * p * b,
                    leaving + bytes * p * (b + p),
                    s->plan->borders + front->border_start,
                    s->x + parts * front->first};
}

/* out += x a from the left, and else a x, where a has these rows and columns. */
INLINE void apply(const int parts, Worker *w, const Solve *s, const char *a, idx rows, idx cols,
                  const double *x, double *out) {
    if (!rows || !cols) return;
    if (!s->from_left)
        qh_add_numbers_product(w, parts, rows, 1, cols, (const double *)a, cols, x, 1, out, 1);
    else if (parts == 2)
        qh_kernels->add_complex_rows(rows, cols, x, a, s->kind == QH_SINGLE_COMPLEX, out);
    else qh_kernels->multiply(1, cols, rows, 1, plain(x, rows), (const double *)a, cols, out, cols);
}

INLINE void take_pivots(const int parts, Blocks f, double *pivots) {
    for (idx i = 0; i < parts * f.p; i++) pivots[i] = f.own[i], f.own[i] = 0;
}

INLINE void gather(const int parts, idx count, const int32_t *places, const double *x,
                   double *out) {
    for (idx i = 0; i < count; i++)
        memcpy(out + parts * i, x + parts * (idx)places[i], parts * sizeof *x);
}

INLINE void scatter(const int parts, idx count, const int32_t *places, const double *x,
                    double *out) {
    for (idx i = 0; i < count; i++)
        memcpy(out + parts * (idx)places[i], x + parts * i, parts * sizeof *x);
}

/* The processor does not foresee the jump to the next front's blocks. */
INLINE void prefetch(const char *from, const char *to) {
    for (const char *end = to - from < 2048 ? to : from + 2048; from < end; from += 64)
        __builtin_prefetch(from);
}

INLINE void forward_in_turn(const int parts, Worker *w, const Solve *s, double *room) {
    const qh_plan *plan = s->plan;
    for (idx k = s->start; k < s->stop; k++) {
        Blocks f = blocks_of(parts, s, plan->fronts + k),
               next = blocks_of(parts, s, plan->fronts + min_idx(k + 2, s->stop - 1));
        prefetch(next.leaving, next.inverse);
        double *border = room, *pivots = room + parts * f.b;
        gather(parts, f.b, f.border, s->x, border);
        if (s->from_left) {
            apply(parts, w, s, f.leaving, f.p, f.b, f.own, border);
        } else {
            take_pivots(parts, f, pivots), apply(parts, w, s, f.inverse, f.p, f.p, pivots, f.own);
            apply(parts, w, s, f.entering, f.b, f.p, f.own, border);
        }
        scatter(parts, f.b, f.border, border, s->x);
    }
}

INLINE void backward_in_turn(const int parts, Worker *w, const Solve *s, double *room) {
    const qh_plan *plan = s->plan;
    for (idx k = s->stop; k-- > s->start;) {
        Blocks f = blocks_of(parts, s, plan->fronts + k),
               next = blocks_of(parts, s, plan->fronts + max_idx(k - 2, s->start));
        prefetch(next.inverse, next.entering + (next.inverse - next.leaving));
        double *border = room, *pivots = room + parts * f.b;
        gather(parts, f.b, f.border, s->x, border);
        if (s->from_left) {
            apply(parts, w, s, f.entering, f.b, f.p, border, f.own);
            take_pivots(parts, f, pivots), apply(parts, w, s, f.inverse, f.p, f.p, pivots, f.own);
        } else {
            apply(parts, w, s, f.leaving, f.p, f.b, border, f.own);
        }
    }
}

static idx parts_of(const Solve *s) { return s->kind == QH_REAL ? 1 : 2; }

static void in_turn(Worker *w, const Solve *s, bool is_forward) {
    Mark mark = w->top;
    double *room = qh_scratch(w, parts_of(s) * s->plan->size, sizeof *room);
    qh_checkpoint(w);
    if (s->kind == QH_REAL)
        is_forward ? forward_in_turn(1, w, s, room) : backward_in_turn(1, w, s, room);
    else is_forward ? forward_in_turn(2, w, s, room) : backward_in_turn(2, w, s, room);
    qh_release(w, mark);
}

/* Into its two highest branches, and the fronts above them. The parts do not depend on the number
 * of threads, and so neither do the bits. */
static bool is_parted(const Solve *s, Solve *first, Solve *second, Solve *above) {
    const qh_front *fronts = s->plan->fronts;
    idx fork = s->stop - 1, least = max_idx(FEWEST_VALUES, s->plan->value_count / MOST_PARTS);
    while (fork > s->start && min_idx(fronts[fork].children[0], fronts[fork].children[1]) < 0)
        fork--;
    *first = *second = *above = *s;
    if (fronts[fork].value_start - fronts[s->start].value_start < least) return false;
    first->stop = second->start = fronts[fork].children[0] + 1;
    second->stop = above->start = fork;
    return true;
}

static void forward(Worker *w, void *argument) {
    const Solve *s = argument;
    Solve first, second, above;
    if (is_parted(s, &first, &second, &above)) {
        /* Both branches add to the same border, so the second gets a vector of its own. */
        Mark mark = w->top;
        const qh_front *top = s->plan->fronts + second.stop - 1;
        const int32_t *border = s->plan->borders + top->border_start;
        idx parts = parts_of(s), low = parts * s->plan->fronts[second.start].first;
        size_t bytes = (parts * (top->first + top->pivots) - low) * sizeof *s->x;
        second.x = qh_scratch(w, parts * s->plan->size, sizeof *s->x);
        memcpy(second.x + low, s->x + low, bytes);
        for (idx i = 0; i < top->border; i++)
            memset(second.x + parts * border[i], 0, parts * sizeof *s->x);
        qh_both(w, true, forward, &first, forward, &second);
        memcpy(s->x + low, second.x + low, bytes);
        for (idx i = 0; i < top->border; i++)
            for (idx k = parts * border[i]; k < parts * (border[i] + 1); k++)
                s->x[k] += second.x[k];
        qh_release(w, mark);
    }
    in_turn(w, &above, true);
}

static void backward(Worker *w, void *argument) {
    Solve first, second, above;
    bool has_branches = is_parted(argument, &first, &second, &above);
    in_turn(w, &above, false);
    if (has_branches) qh_both(w, true, backward, &first, backward, &second);
}

INLINE void solve_in(const int parts, Worker *w, const Solve *given) {
    const qh_plan *plan = given->plan;
    Solve s = *given;
    s.x = qh_scratch(w, parts * plan->size, sizeof *s.x);
    gather(parts, plan->size, plan->order, given->x, s.x);
    if (plan->front_count) forward(w, &s), backward(w, &s);
    else qh_solve_narrow(plan, s.kind, s.values, s.from_left, s.x);
    scatter(parts, plan->size, plan->order, s.x, given->x);
}

static void solve(Worker *w, void *argument) {
    if (parts_of(argument) == 1) solve_in(1, w, argument);
    else solve_in(2, w, argument);
}

qh_status qh_solve_fronts(qh_control *control, const qh_plan *plan, qh_numbers kind,
                          const void *values, int from_left, double *x) {
    Solve all = {plan, kind, values, from_left, x, 0, plan->front_count};
    return qh_run(control, solve, &all, NULL);
}
