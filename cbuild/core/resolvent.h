/* psi(z), the inverse of phi(z) = -(down / z + local + z up), for banded blocks and LANES values of
 * z at once.
 *
 * Side 0 is the upper triangle of psi, and side 1 that of its transpose. Calling either M,
 *     M[i, j] = the sum over l < width of steps[i][l] M[i + 1 + l, j],  for i < j,
 * so the entries near[j][l] = M[j + l, j] determine all the rest. */
#ifndef QH_RESOLVENT_H
#define QH_RESOLVENT_H
#include "panel.h"

typedef struct {
    double re[LANES], im[LANES];
} Complex;

enum { PROBES = 4, COMPLEX_WIDTH = 2 * LANES };

/* Each array has a row for each phase, and then `padding` rows of zeros. */
typedef struct {
    idx size, width[2], padding;
    Complex *steps[2], *near[2];
    Complex *reciprocals; /* of the pivots; may share its memory with a near[] of width 1 */
    double peak[LANES];   /* the largest entry of near */
} Resolvent;

/* Of up to LANES points, and of their weights in the two sums. Spare lanes weigh nothing. */
typedef struct {
    Complex z, inverse, z_less_one, inverse_less_one, weights[2];
} Group;

/* As qh_resolvent_probe, in at most `tasks` parts. */
typedef struct {
    const qh_pencil *pencil;
    const qh_point *points;
    idx count, tasks;
    const double *probes;
    double *images;
    idx sketch_rows;
    double *sketch;
} Probing;

typedef struct ResolventKernels {
    /* Find the steps and the reciprocals, with the pivots taken from the row sums. */
    void (*eliminate)(Worker *w, const qh_pencil *pencil, const Group *g, Resolvent *r);
    /* x = psi(z) probes, with PROBES columns and the padding. */
    void (*solve)(const Resolvent *r, const double *probes, Complex *x);
    /* Add the real parts of x times the weights to the two images, and fold x into a sketch. */
    void (*collect)(idx size, const Group *g, const Complex *x, double *images, idx sketch_rows,
                    Complex *sketch);
    /* All three steps at all the points, where both widths are 1. */
    void (*probe_tridiagonal)(Worker *w, const Probing *job);
    /* Find near and peak. */
    void (*invert)(Worker *w, Resolvent *r);
    /* Fill two leaves with the weighted real parts of psi's transpose, over `count` groups. */
    void (*fill_leaves)(Worker *w, const Resolvent *r, const Group *g, idx count, Span span,
                        double *leaves[2]);
    /* The same, where both widths are 1. */
    void (*fill_tridiagonal_leaves)(Worker *w, const Resolvent *r, const Group *g, idx count,
                                    Span span, double *leaves[2]);
    /* The weighted real part of M[rows, cols] is left right[k]^T, where cols follows rows. Both
     * come in scratch memory, and end where the rest is below `negligible`. */
    void (*generate)(Worker *w, const Resolvent *r, const Group *g, int side, Span rows, Span cols,
                     double negligible, Panel *left, Panel right[2]);
    /* For contiguous arrays of whole lanes: out += the sums of the squares in each column, and
     * out += the squares times the weights. */
    void (*square_columns)(idx m, idx n, const double *a, double *out);
    void (*square_rows)(idx m, idx n, const double *a, const double *weights, double *out);
} ResolventKernels;

static inline bool is_tridiagonal(const qh_pencil *pencil) {
    return pencil->lower == 1 && pencil->upper == 1;
}

Group qh_group(const qh_point *points, idx count);

/* In scratch memory. `near` is made only if `whole`. */
Resolvent qh_new_resolvent(Worker *w, const qh_pencil *pencil, bool whole);

/* Set scratch aside for this many whole ones, as one piece can have huge pages. */
void qh_reserve_resolvents(Worker *w, const qh_pencil *pencil, idx count);

/* These rows will not be read again. */
void qh_discard_rows(const Resolvent *r, Span rows);

#endif
