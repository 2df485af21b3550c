/* Elimination for a plan whose states lie in a narrow band, where fronts would be all overhead. */
#ifndef QH_NARROW_H
#define QH_NARROW_H
#include "markov.h"
#include "runtime.h"

/* As qh_eliminate_fronts. */
void qh_eliminate_narrow(Worker *w, const qh_plan *plan, int parts, const double *rates,
                         const double *sums, double *values);

/* As qh_solve_fronts, for an x that is in the plan's order. */
void qh_solve_narrow(const qh_plan *plan, qh_numbers kind, const void *values, int from_left,
                     double *x);

#endif
