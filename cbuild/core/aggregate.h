/* A chain made coarser, by joining the states between which most flows. */
#ifndef QH_AGGREGATE_H
#define QH_AGGREGATE_H
#include "markov.h"
#include "runtime.h"

/* A chain of at most this size is solved densely. */
enum { COARSEST = 100 };

/* Rarer states count as this rare, so that their flows do not underflow. */
#define FEWEST_VISITS 1e-250

/* `groups` has the coarse state of each fine one, and `members` lists the fine states of coarse
 * state j from firsts[j]. The coarse `visits` count the jumps that leave a group. */
typedef struct {
    qh_chain chain;
    double *visits;
    int32_t *groups, *members, *firsts;
} Coarse;

/* In scratch memory. */
Coarse qh_aggregate(Worker *w, const qh_chain *chain, const double *visits);

/* The mean visits to each state from each, where `exits` take that share of its jumps. */
double *qh_dense_visits(Worker *w, const qh_chain *chain, const double *exits);

#endif
