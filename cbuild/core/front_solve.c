/* Solves with the blocks that fronts.c keeps. */
#include <string.h>

#include "narrow.h"
#include "numbers.h"

typedef struct {
    const qh_plan *plan;
    qh_numbers kind;
    const char *values;
    int from_left;
    double *given, *x, *border, *pivots;
} Solve;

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

INLINE void take_pivots(const int parts, const Solve *s, Blocks f) {
    for (idx i = 0; i < parts * f.p; i++) s->pivots[i] = f.own[i], f.own[i] = 0;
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

INLINE void substitute(const int parts, Worker *w, const Solve *s) {
    const qh_plan *plan = s->plan;
    gather(parts, plan->size, plan->order, s->given, s->x);
    if (!plan->front_count) qh_solve_narrow(plan, s->kind, s->values, s->from_left, s->x);
    for (idx k = 0; k < plan->front_count; k++) {
        Blocks f = blocks_of(parts, s, plan->fronts + k),
               next = blocks_of(parts, s, plan->fronts + min_idx(k + 2, plan->front_count - 1));
        prefetch(next.leaving, next.inverse);
        gather(parts, f.b, f.border, s->x, s->border);
        if (s->from_left) {
            apply(parts, w, s, f.leaving, f.p, f.b, f.own, s->border);
        } else {
            take_pivots(parts, s, f), apply(parts, w, s, f.inverse, f.p, f.p, s->pivots, f.own);
            apply(parts, w, s, f.entering, f.b, f.p, f.own, s->border);
        }
        scatter(parts, f.b, f.border, s->border, s->x);
    }
    qh_checkpoint(w);
    for (idx k = plan->front_count; k-- > 0;) {
        Blocks f = blocks_of(parts, s, plan->fronts + k),
               next = blocks_of(parts, s, plan->fronts + max_idx(k - 2, 0));
        prefetch(next.inverse, next.entering + (next.inverse - next.leaving));
        gather(parts, f.b, f.border, s->x, s->border);
        if (s->from_left) {
            apply(parts, w, s, f.entering, f.b, f.p, s->border, f.own);
            take_pivots(parts, s, f), apply(parts, w, s, f.inverse, f.p, f.p, s->pivots, f.own);
        } else {
            apply(parts, w, s, f.leaving, f.p, f.b, s->border, f.own);
        }
    }
    scatter(parts, plan->size, plan->order, s->x, s->given);
}

static void solve(Worker *w, void *argument) {
    Solve *s = argument;
    const qh_plan *plan = s->plan;
    double **vectors[] = {&s->x, &s->border, &s->pivots};
    for (int i = 0; i < 3; i++) *vectors[i] = qh_scratch(w, 2 * plan->size, sizeof(double));
    if (s->kind == QH_REAL) substitute(1, w, s);
    else substitute(2, w, s);
}

qh_status qh_solve_fronts(qh_control *control, const qh_plan *plan, qh_numbers kind,
                          const void *values, int from_left, double *x) {
    return qh_run(control, solve, &(Solve){plan, kind, values, from_left, .given = x}, NULL);
}
