/* Each state is a front of its own, whose border is the next `reach` states. It keeps its
 * `inverse`, then its `leaving` and then its `entering` values, as fronts.c names them. */
#include "narrow.h"

#include <string.h>

#include "numbers.h"

enum { ROWS_UNCHECKED = 1 << 14 };

INLINE Number load(const qh_numbers kind, const void *array, idx i) {
    const double *doubles = array;
    const float *floats = array;
    if (kind == QH_REAL) return (Number){doubles[i], 0};
    return kind == QH_COMPLEX ? (Number){doubles[2 * i], doubles[2 * i + 1]}
                              : (Number){floats[2 * i], floats[2 * i + 1]};
}

INLINE void store(const qh_numbers kind, double *array, idx i, Number x) {
    if (kind == QH_REAL) array[i] = x.re;
    else array[2 * i] = x.re, array[2 * i + 1] = x.im;
}

INLINE void add(const qh_numbers kind, double *array, idx i, Number x) {
    store(kind, array, i, plus(load(kind, array, i), x));
}

INLINE Number product(const qh_numbers kind, Number a, Number b) {
    return kind == QH_REAL ? (Number){a.re * b.re, 0} : times(a, b);
}

/* Of the value between two different states. */
INLINE idx place_of(idx reach, idx row, idx col) {
    return row < col ? row * (2 * reach + 1) + col - row
                     : col * (2 * reach + 1) + reach + row - col;
}

INLINE void eliminate(const qh_numbers kind, Worker *w, const qh_plan *plan, const double *rates,
                      const double *sums, double *values) {
    idx size = plan->size, reach = plan->reach, width = 2 * reach + 1;
    /* Until its turn, a state has its row sum in place of the inverse. */
    for (idx k = 0; k < size; k++) store(kind, values, k * width, load(kind, sums, plan->order[k]));
    for (idx k = 0; k < plan->entry_count; k++) {
        const int32_t *entry = plan->entries + 3 * k;
        if (entry[1] != entry[2])
            add(kind, values, place_of(reach, entry[1], entry[2]), load(kind, rates, entry[0]));
    }
    for (idx k = 0; k < size; k++) {
        if (k % ROWS_UNCHECKED == 0) qh_checkpoint(w);
        idx own = k * width, border = min_idx(reach, size - 1 - k);
        Number sum = load(kind, values, own), pivot = sum;
        for (idx j = 1; j <= border; j++) pivot = plus(pivot, load(kind, values, own + j));
        Number inverse = reciprocal_of(w, pivot);
        store(kind, values, own, inverse), sum = product(kind, sum, inverse);
        for (idx j = 1; j <= border; j++) {
            Number leaving = product(kind, load(kind, values, own + j), inverse);
            store(kind, values, own + j, leaving);
            for (idx i = 1; i <= border; i++) {
                Number entering = load(kind, values, own + reach + i);
                if (i == j) add(kind, values, own + i * width, product(kind, entering, sum));
                else
                    add(kind, values, own + place_of(reach, i, j),
                        product(kind, entering, leaving));
            }
        }
    }
}

void qh_eliminate_narrow(Worker *w, const qh_plan *plan, int parts, const double *rates,
                         const double *sums, double *values) {
    memset(values, 0, parts * plan->value_count * sizeof *values);
    if (parts == 2) eliminate(QH_COMPLEX, w, plan, rates, sums, values);
    else eliminate(QH_REAL, w, plan, rates, sums, values);
}

INLINE void solve(const qh_numbers kind, idx size, idx reach, const void *values, bool from_left,
                  double *x) {
    const qh_numbers of_x = kind == QH_REAL ? QH_REAL : QH_COMPLEX;
    idx width = 2 * reach + 1, forth = from_left ? 0 : reach, back = reach - forth;
    for (idx k = 0; k < size; k++) {
        Number own = load(of_x, x, k);
        if (!from_left) store(of_x, x, k, own = product(kind, own, load(kind, values, k * width)));
        for (idx j = 1; j <= min_idx(reach, size - 1 - k); j++)
            add(of_x, x, k + j, product(kind, own, load(kind, values, k * width + forth + j)));
    }
    for (idx k = size; k-- > 0;) {
        Number own = load(of_x, x, k);
        for (idx j = min_idx(reach, size - 1 - k); j > 0; j--)
            own = plus(
                own, product(kind, load(of_x, x, k + j), load(kind, values, k * width + back + j)));
        store(of_x, x, k, from_left ? product(kind, own, load(kind, values, k * width)) : own);
    }
}

void qh_solve_narrow(const qh_plan *plan, qh_numbers kind, const void *values, int from_left,
                     double *x) {
    if (kind == QH_REAL) solve(QH_REAL, plan->size, plan->reach, values, from_left, x);
    else if (kind == QH_COMPLEX) solve(QH_COMPLEX, plan->size, plan->reach, values, from_left, x);
    else solve(QH_SINGLE_COMPLEX, plan->size, plan->reach, values, from_left, x);
}
