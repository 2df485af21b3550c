/* An orthonormal basis for the columns of an array, to a given accuracy. */
#ifndef QH_BASIS_H
#define QH_BASIS_H
#include "panel.h"

/* The share of the threshold for the rows left off at each end of a factor. */
static const double BASIS_TRIM_SHARE = 0.1;

/* A wider sketch is factored through a window that slides along its columns. */
enum { SKETCH_WINDOW = 48 };

typedef struct {
    Span rows; /* those that matter */
    idx rank, stride;
    double *q;       /* rank x length(rows), with rows `stride` apart */
    double *weights; /* rank x ld: the factored array is q^T weights / factor */
    double factor;   /* a power of two that keeps squares in range */
    double threshold;
} Basis;

/* Factor the array a, which is destroyed; its ld is whole lanes. In a sketch, each column
 * estimates the whole of some matrix, and the weights are not kept. */
Basis qh_find_basis(Worker *w, Panel a, bool sketch, Accuracy accuracy);

#endif
