/* Sparse Markov chains, state by state: the interface. The rules of qh.h hold here too. */
#ifndef QH_MARKOV_H
#define QH_MARKOV_H
#include "qh.h"

/* A jump chain. State j is entered from sources[k] with chances[k], for k from starts[j] to before
 * starts[j + 1]. No state leads straight to itself, and each leads to all others in the end. */
typedef struct {
    int64_t size;
    int32_t *starts, *sources;
    double *chances;
} qh_chain;

/* Bring positive `visits` closer to the stationary ones by one cycle of aggregation. It never
 * subtracts, and so suits a guess that is wrong by many decades. The largest becomes 1. */
qh_status qh_relax(qh_control *control, const qh_chain *chain, double *visits);

/* Where visits * (1 + change) are off by `imbalance` times their own flow at most, they are off by
 * imbalance * jumps / certainty, relatively. That holds only if `certainty` is positive. */
typedef struct {
    double imbalance, certainty;
    int64_t cycles;
} qh_proof;

/* The relative `change` that balances the visits, and the mean `jumps` since the chain was last at
 * the anchor. It ends once the proof is within the tolerance, or after so many cycles. */
qh_status qh_correct(qh_control *control, const qh_chain *chain, const double *visits,
                     int64_t anchor, double tolerance, int64_t most_cycles, double *change,
                     double *jumps, qh_proof *proof);

/* For each state, the mean size of the change in `values` over the jump that enters it. */
void qh_mean_changes(const qh_chain *chain, const double *visits, const double *values,
                     double *out);

/* States that are eliminated together: `pivots` of them from place `first` of the order. Its
 * border is the later states that they meet. `children` are earlier fronts, or -1. */
typedef struct {
    int64_t first, pivots, border_start, border, children[2], entry_start, entry_stop, value_start;
} qh_front;

/* How to eliminate all matrices of one pattern. `borders` holds places in the order, and
 * `in_parent` where each lies in the parent's front. `entries` holds three numbers for each entry:
 * its index, and its row and column in its front. A plan with no fronts is for a band: no entry is
 * further than `reach` from the diagonal, and rows and columns are places in the order. */
typedef struct {
    int64_t size, entry_count, reach, front_count, border_count, value_count;
    double operations;
    int32_t *order, *borders, *in_parent, *entries;
    qh_front *fronts;
} qh_plan;

/* Order in a narrow band, or else by nested dissection. There is room for 2 size fronts, and for
 * border_count borders. QH_HIGH_RANK if these do not suffice, or the operations would pass those in
 * the plan. */
qh_status qh_dissect(qh_control *control, const int32_t *rows, const int32_t *cols, qh_plan *plan);

/* Eliminate the matrix with these row sums, and -rates beside its diagonal. A number has `parts`
 * doubles: 1 if real, and 2 if complex. An M-matrix needs no subtraction. */
qh_status qh_eliminate_fronts(qh_control *control, const qh_plan *plan, int parts,
                              const double *rates, const double *sums, double *values);

/* The last are complex values that were rounded to single precision, and serve only from the left.
 */
typedef enum { QH_REAL, QH_COMPLEX, QH_SINGLE_COMPLEX } qh_numbers;

/* Overwrite x with x times the inverse if `from_left`, and else with the inverse times x. */
qh_status qh_solve_fronts(qh_control *control, const qh_plan *plan, qh_numbers kind,
                          const void *values, int from_left, double *x);

/* The states met so far, and the moves of some. The caller owns the arrays, and keeps room in them.
 * A state's moves lie from `first` to before `stop`, and `first` is -1 until they are known.
 * `slots` is a hash table of mask + 1 places, with -1 in the free ones. */
typedef struct {
    int64_t count, move_count, mask;
    int64_t *levels;
    int32_t *phases, *first, *stop, *slots, *targets, *names;
    double *rates;
} qh_listing;

typedef struct {
    int32_t source, step, target, name;
    double rate;
} qh_move;

/* Change to this hash table, which is empty. */
void qh_rehash(qh_listing *listing, int32_t *slots, int64_t mask);

/* The numbers of these states, which may be new. */
void qh_find_states(qh_listing *listing, int64_t count, const int64_t *levels,
                    const int32_t *phases, int32_t *states);

/* All moves of these states, in any order, with an index as source and a phase as target. */
void qh_record_moves(qh_listing *listing, int64_t count, const int32_t *states, int64_t move_count,
                     const qh_move *moves);

/* A search that takes a state once one that leads to it scores `threshold`. Until then it waits,
 * with the best such score as its claim. A score that is NaN follows from that of the source: by
 * `of_phases` where both phases have a number there, and else by `of_counters` and `per_move`.
 * Once it has the `most` states, it takes no more. */
typedef struct {
    double threshold, per_level, per_move;
    const double *of_phases, *of_counters;
    float *scores, *claims;
    uint8_t *is_taken;
    int32_t *taken, *waiting;
    int64_t followed, taken_count, waiting_count, most;
} qh_flood;

/* Follow the states that are taken, up to the first whose moves are not known. */
void qh_follow(const qh_listing *listing, qh_flood *flood);

/* States by their `distances` from the anchor, with their `rates` to each other and `leaving` rates
 * to other states. Moves that leave are dropped; but where there is no other way back they lead to
 * the anchor, and `restarts` is set. `trapped` is a state with no way back even so, or -1. */
typedef struct {
    int32_t *states, *distances;
    double *rates, *leaving;
    uint8_t *restarts;
    int32_t trapped;
} qh_members;

/* The chain on the taken states that the anchor reaches. */
qh_status qh_listed_chain(qh_control *control, const qh_listing *listing, const uint8_t *is_taken,
                          int32_t anchor, qh_chain *chain, qh_members *members);

#endif
