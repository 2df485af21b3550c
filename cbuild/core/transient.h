/* A chain on listed states, step by step: the interface. The rules of qh.h hold here too. */
#ifndef QH_TRANSIENT_H
#define QH_TRANSIENT_H
#include "markov.h"

/* State j is entered from sources[k] at rates[k], for k from starts[j] to before starts[j + 1].
 * `totals` are the rates of leaving each state, of which `losses` lead to state 0. */
typedef struct {
    int64_t size;
    int32_t *starts, *sources;
    double *rates, *totals, *losses;
} qh_generator;

/* A breadth-first search from `seeds`, of which each joins after its number of `delays` in waves.
 * Those ascend. `queue` gets the states that it takes, and has room for `most`. */
typedef struct {
    const int32_t *seeds;
    const double *delays;
    uint8_t *is_taken;
    int32_t *queue;
    int64_t seed_count, most, seeded, followed, count, wave_end;
    double wave;
} qh_search;

/* Go on until it has taken all that it may, or needs the moves of the next state in the queue. */
void qh_search_on(const qh_listing *listing, qh_search *search);

/* The generator of size - 1 listed states, after a state 0 that stands for all others. */
qh_status qh_truncate_listing(qh_control *control, const qh_listing *listing, const int32_t *states,
                              qh_generator *generator);

/* Fill the rows that follow the first of `vectors`, each one step after the last. A step keeps the
 * share `stays` of each state, and takes the rates as chances. It ends after `*count` steps, or
 * before step k if that would bring more than limits[k] to state 0, and sets `*count`. */
qh_status qh_take_steps(qh_control *control, const qh_generator *generator, const double *stays,
                        const double *limits, int64_t *count, double *vectors);

#endif
