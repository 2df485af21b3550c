/* The bodies of the ResolventKernels that resolvent.h describes. Included by kernels.h. */
#include "resolvent.h"

#include "kernel_complex.h"

#define LARGEST(x) larger(larger((x)[0], (x)[1]), larger((x)[2], (x)[3]))

/* Rows between two looks at whether the call was cancelled, for a band of width 1. */
enum { ROWS_UNCHECKED = 1 << 14 };

/* Pivots run from about 1 down to 1e-270, and this keeps their squares in range. */
static const double PIVOT_SCALE = 0x1p400;

SPECIALIZED void look_up(Worker *w, idx row, idx width) {
    if (row % (width > 8 ? 16 : ROWS_UNCHECKED) == 0) qh_checkpoint(w);
}

SPECIALIZED void load_row(const qh_pencil *pencil, const Group *g, const Resolvent *r, idx i,
                          idx above, idx below) {
    Pair z = LOAD(g->z), inverse = LOAD(g->inverse);
    EACH(s, 2) {
        idx width = s ? below : above;
        const double *rates = (s ? pencil->below : pencil->above) + 3 * i * width;
        for (idx l = 0; l < width; l++, rates += 3) {
            Pair rate = {rates[0] * inverse.re + rates[1] + rates[2] * z.re,
                         rates[0] * inverse.im + rates[2] * z.im};
            STORE(r->steps[s][i * width + l], rate);
        }
    }
    /* In this form the row sums keep their digits however near z is to 1. */
    const double *sums = pencil->sums + 3 * i;
    Pair falls = LOAD(g->inverse_less_one), rises = LOAD(g->z_less_one);
    Pair slack = {sums[1] - sums[0] * falls.re - sums[2] * rises.re,
                  -sums[0] * falls.im - sums[2] * rises.im};
    STORE(r->reciprocals[i], slack);
}

SPECIALIZED void eliminate_band(Worker *w, const qh_pencil *pencil, const Group *g,
                                const Resolvent *r, idx above, idx below) {
    for (idx i = 0; i < min_idx(r->padding, r->size); i++) load_row(pencil, g, r, i, above, below);
    for (idx i = 0; i < r->size; i++) {
        look_up(w, i, above + below);
        if (i + r->padding < r->size) load_row(pencil, g, r, i + r->padding, above, below);
        Complex *row = r->steps[0] + i * above, *column = r->steps[1] + i * below;
        Complex slack = r->reciprocals[i];
        Pair pivot = LOAD(slack);
        for (idx l = 0; l < above; l++) pivot.re += AT(row[l].re), pivot.im += AT(row[l].im);
        pivot.re *= PIVOT_SCALE, pivot.im *= PIVOT_SCALE;
        Lanes inverse_square = 1 / (pivot.re * pivot.re + pivot.im * pivot.im);
        Pair reciprocal = {PIVOT_SCALE * pivot.re * inverse_square,
                           -PIVOT_SCALE * pivot.im * inverse_square};
        STORE(r->reciprocals[i], reciprocal);
        multiply_all(below, r->reciprocals + i, column);
        add_multiple(below, &slack, column, r->reciprocals + i + 1);
        for (idx l = 0; l < min_idx(above, below); l++) {
            add_multiple(above - 1 - l, column + l, row + l + 1, row + (l + 1) * above);
            add_multiple(below - 1 - l, row + l, column + l + 1, column + (l + 1) * below);
        }
        multiply_all(above, r->reciprocals + i, row);
    }
}

static void eliminate(Worker *w, const qh_pencil *pencil, const Group *g, Resolvent *r) {
    if (r->padding == 1) eliminate_band(w, pencil, g, r, 1, 1);
    else eliminate_band(w, pencil, g, r, r->width[0], r->width[1]);
}

SPECIALIZED void solve_band(const Resolvent *r, const double *probes, Complex *x, idx above,
                            idx below) {
    for (idx i = 0; i < r->size; i++) {
        Pair sum[PROBES];
        EACH(p, PROBES) sum[p] = (Pair){(Lanes){0} + probes[i * PROBES + p], {0}};
        for (idx l = 0; l < min_idx(below, i); l++) {
            Pair step = LOAD(r->steps[1][(i - 1 - l) * below + l]);
            EACH(p, PROBES) {
                Pair term = LOAD(x[(i - 1 - l) * PROBES + p]);
                ADD_TIMES(sum[p], step, term);
            }
        }
        EACH(p, PROBES) STORE(x[i * PROBES + p], sum[p]);
    }
    memset(x + r->size * PROBES, 0, r->padding * PROBES * sizeof *x);
    for (idx i = r->size; i-- > 0;) {
        multiply_all(PROBES, r->reciprocals + i, x + i * PROBES);
        recur(PROBES, above, r->steps[0] + i * above, x + i * PROBES);
    }
}

static void solve(const Resolvent *r, const double *probes, Complex *x) {
    if (r->padding == 1) solve_band(r, probes, x, 1, 1);
    else solve_band(r, probes, x, r->width[0], r->width[1]);
}

/* out[c] += the real part of weights . x[c], for four values of c. */
SPECIALIZED void add_weighted(const Complex *weights, const Complex *x, double *out) {
    Lanes part[4];
    EACH(c, 4) part[c] = AT(weights->re) * AT(x[c].re) - AT(weights->im) * AT(x[c].im);
    add_totals(part, out);
}

/* At random, for a sketch. */
SPECIALIZED double sign_of_row(idx i) {
    uint32_t x = (uint32_t)(i + 1) * 0x9e3779b9u;
    x = (x ^ x >> 16) * 0x85ebca6bu;
    return (double)((x ^ x >> 13) * 0xc2b2ae35u >> 31) * 2 - 1;
}

static void collect(idx size, const Group *g, const Complex *x, double *images, idx sketch_rows,
                    Complex *sketch) {
    for (idx i = 0, row = 0; i < size; i++, x += PROBES) {
        EACH(k, 2) add_weighted(g->weights + k, x, images + (k * size + i) * PROBES);
        if (!sketch) continue;
        double sign = sign_of_row(i);
        EACH(p, PROBES) {
            AT(sketch[row + p].re) += sign * AT(x[p].re);
            AT(sketch[row + p].im) += sign * AT(x[p].im);
        }
        row = row + PROBES < sketch_rows ? row + PROBES : 0;
    }
}

/* Takahashi's recurrence, from the last row up. */
SPECIALIZED void invert_band(Worker *w, Resolvent *r, idx above, idx below) {
    Complex *next = qh_scratch(w, 2 * r->padding, sizeof *next);
    Lanes peak = {0};
    for (idx i = r->size; i-- > 0;) {
        look_up(w, i, above + below);
        /* next[k] = M[i + 1 + k, i], for each side. */
        EACH(s, 2) {
            idx own = s ? below : above, other = s ? above : below;
            const Complex *steps = r->steps[!s] + i * other;
            Complex *out = next + s * r->padding;
            for (idx k = 0; k < own; k++) {
                out[k] = (Complex){{0}, {0}};
                if (k + 1 < other)
                    dots(1, other - 1 - k, steps + k + 1, r->near[!s] + (i + 1 + k) * other + 1, 1,
                         0, out + k);
            }
            for (idx d = 0; d < min_idx(own, other); d++)
                add_multiple(own - d, steps + d, r->near[s] + (i + 1 + d) * own, out + d);
        }
        Pair diagonal = LOAD(r->reciprocals[i]);
        for (idx k = 0; k < above; k++) {
            Pair step = LOAD(r->steps[0][i * above + k]), term = LOAD(next[k]);
            ADD_TIMES(diagonal, step, term);
        }
        Lanes size = SIZE(diagonal);
        peak = MAX(peak, size);
        EACH(s, 2) {
            idx own = s ? below : above;
            STORE(r->near[s][i * own], diagonal);
            for (idx k = 1; k < own; k++) r->near[s][i * own + k] = next[s * r->padding + k - 1];
        }
    }
    AT(r->peak) = peak;
}

static void invert(Worker *w, Resolvent *r) {
    if (r->padding == 1) invert_band(w, r, 1, 1);
    else invert_band(w, r, r->width[0], r->width[1]);
}

/* The columns first to first + 3 of one triangle of a leaf, into two arrays of four columns. */
SPECIALIZED void leaf_columns(const Resolvent *r, const Group *g, int side, idx width, Span rows,
                              idx first, Complex *panel, double *sums[2]) {
    idx last = min_idx(first + 4, rows.stop) - 1;
    for (idx i = last + width - 1; i >= rows.start; i--) {
        Complex *row = panel + 4 * (i - rows.start);
        EACH(c, 4) row[c] = (Complex){{0}, {0}};
        if (i < last) recur(4, width, r->steps[side] + i * width, row);
        for (idx j = first; j <= min_idx(i, last); j++)
            row[j - first] = i - j < width ? r->near[side][j * width + i - j] : (Complex){{0}, {0}};
        if (i <= last)
            EACH(k, 2) add_weighted(g->weights + k, row, sums[k] + 4 * (i - rows.start));
    }
}

static void fill_leaves(Worker *w, const Resolvent *r, const Group *groups, idx count, Span span,
                        double *leaves[2]) {
    idx n = length(span);
    Complex *panel = qh_scratch(w, 4 * (n + r->padding), sizeof *panel);
    double *sums[2] = {qh_scratch(w, 4 * n, sizeof(double)), qh_scratch(w, 4 * n, sizeof(double))};
    for (int side = 0; side < 2; side++)
        for (idx first = 0; first < n; first += 4) {
            qh_checkpoint(w);
            EACH(k, 2) memset(sums[k], 0, 4 * min_idx(first + 4, n) * sizeof(double));
            for (idx g = 0; g < count; g++) {
                idx width = r[g].width[side], at = span.start + first;
                if (width == 1) leaf_columns(r + g, groups + g, side, 1, span, at, panel, sums);
                else leaf_columns(r + g, groups + g, side, width, span, at, panel, sums);
            }
            for (idx j = first; j < min_idx(first + 4, n); j++)
                for (idx i = 0; i <= j; i++)
                    EACH(k, 2) leaves[k][side ? i * n + j : j * n + i] = sums[k][4 * i + j - first];
        }
}

/* Down a column of psi, entries can recover by this factor from a dip, as |z| is not 1. Along a row
 * they can rise to the peak, at a phase in which the chain lingers. */
static const double RECOVERY = 1e4;

/* Row k of `transfer` expresses row cols.start + k of M by the rows from j on. `totals` gets, for
 * each lane, the sum of the sizes of what was stored. */
SPECIALIZED void generate_right(Worker *w, const Resolvent *r, const Group *g, int side, idx width,
                                Span cols, double negligible, Panel right[2], double *totals) {
    /* Each row ends in a zero, which is shifted in. */
    Complex *transfer = (Complex *)qh_zeros(w, width * (width + 1) * COMPLEX_WIDTH);
    for (idx k = 0; k < width; k++) AT(transfer[k * (width + 1) + k].re) += 1;
    Pair weights[2] = {LOAD(g->weights[0]), LOAD(g->weights[1])};
    Lanes weight = SIZE(weights[0]) + SIZE(weights[1]), total = {0};
    Lanes bound = RECOVERY * (double)length(cols) * weight * AT(r->peak);
    if (side) bound *= AT(r->peak);
    idx j = cols.start;
    for (bool matters = true; matters && j < cols.stop; j++) {
        look_up(w, j, width);
        const Complex *near = r->near[side] + j * width, *steps = r->steps[side] + j * width;
        Complex *entries = (Complex *)row_of(right[0], j);
        for (idx k = 0; k < width; k++) entries[k] = (Complex){{0}, {0}};
        for (idx k = 0; k < width;) {
            Complex *rows = transfer + k * (width + 1);
            idx count = k + 4 <= width ? 4 : 1;
            if (count == 4) dots(4, width, near, rows, 1, width + 1, entries + k);
            else dots(1, width, near, rows, 1, 0, entries + k);
            for (; count > 0; count--, k++, rows += width + 1)
                combine(width, rows, steps, rows + 1, rows);
        }
        for (idx k = 0; k < width; k++) {
            Pair entry = LOAD(entries[k]);
            total += SIZE(entry);
            EACH(t, 2) {
                Pair weighted = TIMES(weights[t], entry);
                double *out = row_of(right[t], j) + k * COMPLEX_WIDTH;
                AT(out) = weighted.re, AT(out + LANES) = -weighted.im;
            }
        }
        if (j % 8) continue;
        Lanes left = {0};
        for (idx l = 0; l < width * (width + 1); l++) left += SIZE(LOAD(transfer[l]));
        left *= bound;
        matters = !(LARGEST(left) <= negligible);
    }
    EACH(t, 2) right[t].rows.stop = j;
    AT(totals) = total * weight;
}

SPECIALIZED void generate_left(Worker *w, const Resolvent *r, int side, idx width, Span rows,
                               double negligible, const double *totals, Panel *left) {
    Complex *end = (Complex *)row_of(*left, rows.stop);
    memset(end, 0, width * width * sizeof *end);
    for (idx k = 0; k < width; k++) AT(end[k * width + k].re) += 1;
    idx i = rows.stop;
    for (idx quiet = 0; quiet < width && i > rows.start;) {
        look_up(w, --i, width);
        Complex *row = (Complex *)row_of(*left, i);
        for (idx k = 0; k < width; k++) row[k] = (Complex){{0}, {0}};
        recur(width, width, r->steps[side] + i * width, row);
        Lanes size = {0};
        for (idx k = 0; k < width; k++) size += SIZE(LOAD(row[k]));
        size *= RECOVERY * AT(totals);
        if (side) size *= AT(r->peak);
        quiet = LARGEST(size) <= negligible ? quiet + 1 : 0;
    }
    *left = within(*left, (Span){i, rows.stop});
}

static void generate(Worker *w, const Resolvent *r, const Group *g, int side, Span rows, Span cols,
                     double negligible, Panel *left, Panel right[2]) {
    idx width = r->width[side], ld = width * COMPLEX_WIDTH;
    double totals[LANES];
    *left = (Panel){qh_scratch(w, (length(rows) + width) * ld, sizeof(double)), rows, ld, ld};
    EACH(t, 2) right[t] = (Panel){qh_scratch(w, length(cols) * ld, sizeof(double)), cols, ld, ld};
    if (width == 1) {
        generate_right(w, r, g, side, 1, cols, negligible, right, totals);
        generate_left(w, r, side, 1, rows, negligible, totals, left);
    } else {
        generate_right(w, r, g, side, width, cols, negligible, right, totals);
        generate_left(w, r, side, width, rows, negligible, totals, left);
    }
}

static void square_columns(idx m, idx n, const double *a, double *out) {
    for (idx j = 0; j < n; j += LANES) {
        Lanes sum = {0};
        for (idx i = 0; i < m; i++) sum += AT(a + i * n + j) * AT(a + i * n + j);
        AT(out + j) += sum;
    }
}

static void square_rows(idx m, idx n, const double *a, const double *weights, double *out) {
    for (idx i = 0; i < m; i++, a += n) {
        Lanes sum = {0};
        for (idx j = 0; j < n; j += LANES) sum += AT(a + j) * AT(a + j) * AT(weights + j);
        out[i] += TOTAL(sum);
    }
}
