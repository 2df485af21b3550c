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
