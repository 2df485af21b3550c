/* Multifrontal elimination without pivoting, and with each pivot from the sum of its row.
 *
 * A front keeps three blocks: `leaving`, which is `inverse` times the rates from its pivots to its
 * border; `inverse`, of the pivots' own block; and `entering`, the rates from the border to them.
 */
#include <string.h>

#include "narrow.h"
#include "numbers.h"

typedef struct {
    const qh_plan *plan;
    int parts;
    const double *rates, *sums;
    double *values;
} Job;

/* `rates` gets those of the front, each row with its sum. Its last rows and columns are left with
 * the rates among the border that pass through the subtree. */
typedef struct {
    const Job *job;
    const qh_front *front;
    double *rates;
} Subtree;

typedef double Complex __attribute__((vector_size(16), aligned(8), may_alias));

static inline void add_number(int parts, double *to, const double *from) {
    if (parts == 2) *(Complex *)to += *(const Complex *)from;
    else *to += *from;
}

static inline void add_remainder(const int parts, const Subtree *child, idx size, double *all) {
    idx pivots = child->front->pivots, count = child->front->border;
    const int32_t *places = child->job->plan->in_parent + child->front->border_start;
    for (idx i = 0; i < count; i++) {
        const double *from = child->rates + parts * ((pivots + i) * (pivots + count + 1) + pivots);
        double *row = all + parts * places[i] * (size + 1);
        for (idx j = 0; j < count; j++)
            add_number(parts, row + parts * places[j], from + parts * j);
        add_number(parts, row + parts * size, from + parts * count);
    }
}

static void assemble(const Job *job, const qh_front *front, double *all) {
    int parts = job->parts;
    idx size = front->pivots + front->border;
    memset(all, 0, parts * size * (size + 1) * sizeof *all);
    for (idx k = front->entry_start; k < front->entry_stop; k++) {
        const int32_t *entry = job->plan->entries + 3 * k;
        add_number(parts, all + parts * (entry[1] * (size + 1) + entry[2]),
                   job->rates + parts * (idx)entry[0]);
    }
    for (idx i = 0; i < front->pivots; i++)
        add_number(parts, all + parts * (i * (size + 1) + size),
                   job->sums + parts * (idx)job->plan->order[front->first + i]);
}

static Subtree subtree(Worker *w, const Job *job, idx index) {
    if (index < 0) return (Subtree){job, NULL, NULL};
    const qh_front *front = job->plan->fronts + index;
    idx size = front->pivots + front->border;
    return (Subtree){job, front, qh_scratch(w, job->parts * size * (size + 1), sizeof(double))};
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
    Subtree children[2] = {subtree(w, job, front->children[0]),
                           subtree(w, job, front->children[1])};
    bool is_large = children[1].front && front->children[1] - front->children[0] > 200;
    qh_both(w, is_large, eliminate_subtree, children, eliminate_subtree, children + 1);
    qh_checkpoint(w);

    double *all = tree->rates;
    assemble(job, front, all);
    for (int c = 0; c < 2; c++) {
        if (children[c].front && parts == 2) add_remainder(2, children + c, p + b, all);
        else if (children[c].front) add_remainder(1, children + c, p + b, all);
    }
    qh_release(w, mark);
    double *solved = qh_scratch(w, p * step, sizeof *solved);
    qh_eliminate_numbers(w, job->parts, p + b, p, all, solved);
    double *values =
        copied(job->values + parts * front->value_start, solved + parts * p, p, parts * b, step);
    copied(copied(values, solved, p, parts * p, step), all + p * step, b, parts * p, step);
    qh_release(w, mark);
}

static void eliminate_all(Worker *w, void *argument) {
    const Job *job = argument;
    if (!job->plan->front_count) {
        qh_eliminate_narrow(w, job->plan, job->parts, job->rates, job->sums, job->values);
        return;
    }
    Subtree root = subtree(w, job, job->plan->front_count - 1);
    eliminate_subtree(w, &root);
}

qh_status qh_eliminate_fronts(qh_control *control, const qh_plan *plan, int parts,
                              const double *rates, const double *sums, double *values) {
    return qh_run(control, eliminate_all, &(Job){plan, parts, rates, sums, values}, NULL);
}
