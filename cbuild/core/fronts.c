/* Multifrontal elimination without pivoting, and with each pivot from the sum of its row.
 *
 * A front keeps three blocks: `leaving`, which is `inverse` times the rates from its pivots to its
 * border; `inverse`, of the pivots' own block; and `entering`, the rates from the border to them.
 */
#include <string.h>

#include "markov.h"
#include "numbers.h"

typedef struct {
    const qh_plan *plan;
    int parts;
    const double *rates, *sums;
    double *values;
} Job;

/* `remainder` gets the rates among the border that pass through the subtree, and their sums. */
typedef struct {
    const Job *job;
    const qh_front *front;
    double *remainder;
} Subtree;

static inline void add_number(int parts, double *to, const double *from) {
    to[0] += from[0];
    if (parts == 2) to[1] += from[1];
}

static void add_remainder(const Subtree *child, idx size, double *all) {
    int parts = child->job->parts;
    idx count = child->front->border;
    const int32_t *places = child->job->plan->in_parent + child->front->border_start;
    for (idx i = 0; i < count; i++) {
        const double *from = child->remainder + parts * i * (count + 1);
        double *row = all + parts * places[i] * (size + 1);
        for (idx j = 0; j < count; j++)
            add_number(parts, row + parts * places[j], from + parts * j);
        add_number(parts, row + parts * size, from + parts * count);
    }
}

static double *assembled(Worker *w, const Job *job, const qh_front *front) {
    int parts = job->parts;
    idx size = front->pivots + front->border;
    double *all = qh_zeros(w, parts * size * (size + 1));
    for (idx k = front->entry_start; k < front->entry_stop; k++) {
        const int32_t *entry = job->plan->entries + 3 * k;
        add_number(parts, all + parts * (entry[1] * (size + 1) + entry[2]),
                   job->rates + parts * (idx)entry[0]);
    }
    for (idx i = 0; i < front->pivots; i++)
        add_number(parts, all + parts * (i * (size + 1) + size),
                   job->sums + parts * (idx)job->plan->order[front->first + i]);
    return all;
}

static double *copied(double *to, const double *from, idx rows, idx width, idx step) {
    for (idx i = 0; i < rows; i++, to += width) memcpy(to, from + i * step, width * sizeof *to);
    return to;
}

static void eliminate_subtree(Worker *w, void *argument) {
    const Subtree *tree = argument;
    const Job *job = tree->job;
    const qh_front *front = tree->front;
    if (!front) return;
    Mark mark = w->top;
    idx parts = job->parts, p = front->pivots, b = front->border, step = parts * (p + b + 1);
    Subtree children[2] = {{job, NULL, NULL}, {job, NULL, NULL}};
    for (int c = 0; c < 2; c++) {
        if (front->children[c] < 0) continue;
        const qh_front *child = children[c].front = job->plan->fronts + front->children[c];
        children[c].remainder =
            qh_scratch(w, parts * child->border * (child->border + 1), sizeof(double));
    }
    bool is_large = children[1].front && front->children[1] - front->children[0] > 200;
    qh_both(w, is_large, eliminate_subtree, children, eliminate_subtree, children + 1);
    qh_checkpoint(w);

    double *all = assembled(w, job, front), *solved = qh_scratch(w, p * step, sizeof *solved);
    for (int c = 0; c < 2; c++)
        if (children[c].front) add_remainder(children + c, p + b, all);
    qh_eliminate_numbers(w, job->parts, p + b, p, all, solved);
    double *values =
        copied(job->values + parts * front->value_start, solved + parts * p, p, parts * b, step);
    copied(copied(values, solved, p, parts * p, step), all + p * step, b, parts * p, step);
    copied(tree->remainder, all + p * step + parts * p, b, parts * (b + 1), step);
    qh_release(w, mark);
}

qh_status qh_eliminate_fronts(qh_control *control, const qh_plan *plan, int parts,
                              const double *rates, const double *sums, double *values) {
    Job job = {plan, parts, rates, sums, values};
    return qh_run(control, eliminate_subtree,
                  &(Subtree){&job, plan->fronts + plan->front_count - 1, NULL}, NULL);
}

typedef struct {
    const qh_plan *plan;
    int parts;
    const double *values;
    int from_left;
    double *given, *x, *border, *pivots, *products;
} Solve;

/* out = x a from the left, and else a x, where a has these rows and columns. */
static void apply(Worker *w, const Solve *s, const double *a, idx rows, idx cols, const double *x,
                  double *out) {
    memset(out, 0, s->parts * (s->from_left ? cols : rows) * sizeof *out);
    if (!rows || !cols) return;
    if (!s->from_left) {
        qh_add_numbers_product(w, s->parts, rows, 1, cols, a, cols, x, 1, out, 1);
    } else if (s->parts == 1) {
        qh_kernels->multiply(1, cols, rows, 1, plain(x, rows), a, cols, out, cols);
    } else {
        double *of_real = memset(s->products, 0, 4 * cols * sizeof *out),
               *of_imaginary = of_real + 2 * cols;
        qh_kernels->multiply(2, 2 * cols, rows, 1, transposed(x, 2), a, 2 * cols, of_real,
                             2 * cols);
        for (idx j = 0; j < 2 * cols; j += 2)
            out[j] = of_real[j] - of_imaginary[j + 1],
            out[j + 1] = of_real[j + 1] + of_imaginary[j];
    }
}

static void pass_to_border(Worker *w, const Solve *s, const qh_front *front) {
    idx parts = s->parts, p = front->pivots, b = front->border;
    const double *leaving = s->values + parts * front->value_start,
                 *inverse = leaving + parts * p * b;
    double *own = s->x + parts * front->first;
    if (s->from_left) {
        apply(w, s, leaving, p, b, own, s->border);
    } else {
        apply(w, s, inverse, p, p, memcpy(s->pivots, own, parts * p * sizeof *own), own);
        apply(w, s, inverse + parts * p * p, b, p, own, s->border);
    }
    for (idx i = 0; i < b; i++)
        add_number(s->parts, s->x + parts * s->plan->borders[front->border_start + i],
                   s->border + parts * i);
}

static void take_from_border(Worker *w, const Solve *s, const qh_front *front) {
    idx parts = s->parts, p = front->pivots, b = front->border;
    const double *leaving = s->values + parts * front->value_start,
                 *inverse = leaving + parts * p * b;
    double *own = s->x + parts * front->first;
    memset(s->border, 0, parts * b * sizeof *own);
    for (idx i = 0; i < b; i++)
        add_number(s->parts, s->border + parts * i,
                   s->x + parts * s->plan->borders[front->border_start + i]);
    if (s->from_left) apply(w, s, inverse + parts * p * p, b, p, s->border, s->pivots);
    else apply(w, s, leaving, p, b, s->border, s->pivots);
    for (idx i = 0; i < parts * p; i++) own[i] = s->pivots[i] += own[i];
    if (s->from_left) apply(w, s, inverse, p, p, s->pivots, own);
}

static void solve(Worker *w, void *argument) {
    Solve *s = argument;
    const qh_plan *plan = s->plan;
    idx parts = s->parts, widest = 0;
    for (idx f = 0; f < plan->front_count; f++)
        widest = max_idx(widest, plan->fronts[f].pivots + plan->fronts[f].border);
    s->x = qh_zeros(w, parts * plan->size), s->products = qh_zeros(w, 4 * widest);
    s->border = qh_zeros(w, parts * widest), s->pivots = qh_zeros(w, parts * widest);
    for (idx i = 0; i < plan->size; i++)
        add_number(s->parts, s->x + parts * i, s->given + parts * plan->order[i]);
    for (idx f = 0; f < plan->front_count; f++) pass_to_border(w, s, plan->fronts + f);
    qh_checkpoint(w);
    for (idx f = plan->front_count; f-- > 0;) take_from_border(w, s, plan->fronts + f);
    memset(s->given, 0, parts * plan->size * sizeof(double));
    for (idx i = 0; i < plan->size; i++)
        add_number(s->parts, s->given + parts * plan->order[i], s->x + parts * i);
}

qh_status qh_solve_fronts(qh_control *control, const qh_plan *plan, int parts, const double *values,
                          int from_left, double *x) {
    return qh_run(control, solve, &(Solve){plan, parts, values, from_left, .given = x}, NULL);
}
