/* psi(z) for tridiagonal blocks, where each recurrence fits in registers. Included by kernels.h. */

enum { TILE_ROWS = 32 };

/* WIDTH complex numbers. Scratch memory need not be aligned for it. */
typedef struct __attribute__((packed, aligned(8))) {
    Wide re, im;
} Values;

#define PRODUCT(x, y)                                                                              \
    ((Values){(x).re * (y).re - (x).im * (y).im, (x).re * (y).im + (x).im * (y).re})

/* As a Group, for WIDTH points. */
typedef struct {
    Values z, inverse, z_less_one, inverse_less_one, weights[2];
} Batch;

/* What the rows above add to a row's sum, and to its probes. */
typedef struct {
    Values slack, probes[PROBES];
} Carry;

/* A row's solution is `own` plus `step` times that of the next row. */
typedef struct {
    Values step, own[PROBES];
} Eliminated;

static void set_lanes(Values *to, idx first, const Complex *from) {
    for (idx l = 0; l < LANES; l++)
        to->re[first + l] = from->re[l], to->im[first + l] = from->im[l];
}

static void fill_batch(const qh_point *points, idx count, Batch *batch) {
    memset(batch, 0, sizeof *batch);
    for (idx first = 0; first < WIDTH; first += LANES) {
        idx own = first < count ? first : 0;
        Group g = qh_group(points + own, count - own);
        set_lanes(&batch->z, first, &g.z);
        set_lanes(&batch->inverse, first, &g.inverse);
        set_lanes(&batch->z_less_one, first, &g.z_less_one);
        set_lanes(&batch->inverse_less_one, first, &g.inverse_less_one);
        for (int k = 0; k < 2 && first < count; k++)
            set_lanes(batch->weights + k, first, g.weights + k);
    }
}

#define RATE(b, rates)                                                                             \
    ((Values){(rates)[0] * (b)->inverse.re + (rates)[1] + (rates)[2] * (b)->z.re,                  \
              (rates)[0] * (b)->inverse.im + (rates)[2] * (b)->z.im})

/* As eliminate_band. `out` is NULL where only the carry is wanted. */
SPECIALIZED void eliminate_tile(const qh_pencil *pencil, const Batch *b, const double *probes,
                                Span rows, Carry *carry, Eliminated *out) {
    Values slack = carry->slack, y[PROBES];
    EACH(p, PROBES) y[p] = carry->probes[p];
    for (idx i = rows.start; i < rows.stop; i++) {
        const double *sums = pencil->sums + 3 * i;
        Values above = RATE(b, pencil->above + 3 * i), below = RATE(b, pencil->below + 3 * i);
        slack.re += sums[1] - sums[0] * b->inverse_less_one.re - sums[2] * b->z_less_one.re;
        slack.im += -sums[0] * b->inverse_less_one.im - sums[2] * b->z_less_one.im;
        Values pivot = {PIVOT_SCALE * (slack.re + above.re), PIVOT_SCALE * (slack.im + above.im)};
        Wide inverse_square = 1 / (pivot.re * pivot.re + pivot.im * pivot.im);
        Values reciprocal = {PIVOT_SCALE * pivot.re * inverse_square,
                             -PIVOT_SCALE * pivot.im * inverse_square};
        Values multiplier = PRODUCT(reciprocal, below);
        slack = PRODUCT(multiplier, slack);
        if (out) out[i - rows.start].step = PRODUCT(reciprocal, above);
        EACH(p, PROBES) {
            y[p].re += probes[i * PROBES + p];
            if (out) out[i - rows.start].own[p] = PRODUCT(reciprocal, y[p]);
            y[p] = PRODUCT(multiplier, y[p]);
        }
    }
    carry->slack = slack;
    EACH(p, PROBES) carry->probes[p] = y[p];
}

/* `next` holds the solution in the row after the tile, and then in its first. */
SPECIALIZED void collect_tile(const Probing *job, const Batch *b, Span rows, const Eliminated *tile,
                              Values *next, Values *sketch) {
    Values x[PROBES];
    EACH(p, PROBES) x[p] = next[p];
    idx row = sketch ? rows.stop * PROBES % job->sketch_rows : 0;
    for (idx i = rows.stop; i-- > rows.start;) {
        const Eliminated *own = tile + (i - rows.start);
        EACH(p, PROBES) {
            Values sum = own->own[p];
            ADD_TIMES(sum, own->step, x[p]);
            x[p] = sum;
        }
        EACH(k, 2) {
            Lanes parts[PROBES];
            EACH(p, PROBES) {
                Wide part = b->weights[k].re * x[p].re - b->weights[k].im * x[p].im;
                parts[p] = FOLDED(part);
            }
            add_totals(parts, job->images + (k * job->pencil->size + i) * PROBES);
        }
        if (!sketch) continue;
        row = (row ? row : job->sketch_rows) - PROBES;
        double sign = sign_of_row(i);
        EACH(p, PROBES) sketch[row + p].re += sign * x[p].re, sketch[row + p].im += sign * x[p].im;
    }
    EACH(p, PROBES) next[p] = x[p];
}

/* Storing the whole elimination would cost more than making it twice. So the sweep down keeps only
 * what it carries into each tile of rows, and the sweep back redoes each tile within the cache. */
static void probe_tridiagonal(Worker *w, const Probing *job) {
    idx size = job->pencil->size, tiles_count = (size - 1) / TILE_ROWS + 1, rows = job->sketch_rows;
    Carry *carries = qh_scratch(w, tiles_count, sizeof *carries);
    Eliminated *tile = qh_scratch(w, TILE_ROWS, sizeof *tile);
    Values *sketch = rows ? qh_scratch(w, rows, sizeof *sketch) : NULL;
    for (idx first = 0; first < job->count; first += WIDTH) {
        Batch batch;
        fill_batch(job->points + first, job->count - first, &batch);
        memset(carries, 0, sizeof *carries);
        for (idx t = 1; t < tiles_count; t++) {
            look_up(w, t * TILE_ROWS, 1);
            carries[t] = carries[t - 1];
            Span before = {(t - 1) * TILE_ROWS, t * TILE_ROWS};
            eliminate_tile(job->pencil, &batch, job->probes, before, carries + t, NULL);
        }
        Values next[PROBES];
        memset(next, 0, sizeof next);
        if (sketch) memset(sketch, 0, rows * sizeof *sketch);
        for (idx t = tiles_count; t-- > 0;) {
            look_up(w, t * TILE_ROWS, 1);
            Span own = {t * TILE_ROWS, min_idx((t + 1) * TILE_ROWS, size)};
            eliminate_tile(job->pencil, &batch, job->probes, own, carries + t, tile);
            collect_tile(job, &batch, own, tile, next, sketch);
        }
        for (idx l = 0; sketch && l < min_idx(WIDTH, job->count - first); l++) {
            double *out = job->sketch + 2 * (first + l) * rows;
            for (idx i = 0; i < rows; i++)
                out[i] = sketch[i].re[l], out[rows + i] = sketch[i].im[l];
        }
    }
}

/* A row of WIDTH columns, in each of the two sums. */
typedef struct __attribute__((packed, aligned(8))) {
    Wide sums[2];
} Strip;

/* Move the columns x of each point up to row i, and add them there. `unit` is NULL, or marks the
 * column that starts in this row. */
SPECIALIZED void raise_columns(const Resolvent *r, const Group *g, int side, idx i,
                               const Strip *unit, Values *x, Strip *out) {
    const Complex *step = r->steps[side] + i, *near = r->near[side] + i;
    Wide terms[2][2] = {{out->sums[0], {0}}, {out->sums[1], {0}}};
    EACH(l, LANES) {
        x[l] = (Values){step->re[l] * x[l].re - step->im[l] * x[l].im,
                        step->re[l] * x[l].im + step->im[l] * x[l].re};
        if (unit) x[l].re += near->re[l] * unit->sums[0], x[l].im += near->im[l] * unit->sums[0];
        EACH(k, 2) {
            terms[k][0] += g->weights[k].re[l] * x[l].re;
            terms[k][1] += g->weights[k].im[l] * x[l].im;
        }
    }
    EACH(k, 2) out->sums[k] = terms[k][0] - terms[k][1];
}

/* Here the vectors run along the rows, so that no lanes have to be added up. */
static void fill_tridiagonal_leaves(Worker *w, const Resolvent *r, const Group *groups, idx count,
                                    Span span, double *leaves[2]) {
    idx n = length(span);
    Strip *strip = qh_scratch(w, n, sizeof *strip), units[WIDTH];
    memset(units, 0, sizeof units);
    for (idx c = 0; c < WIDTH; c++) units[c].sums[0][c] = 1;
    for (int side = 0; side < 2; side++)
        for (idx first = 0; first < n; first += WIDTH) {
            idx stop = min_idx(first + WIDTH, n);
            qh_checkpoint(w);
            memset(strip, 0, stop * sizeof *strip);
            for (idx g = 0; g < count; g++) {
                const Resolvent own = r[g];
                const Group group = groups[g];
                Values x[LANES];
                EACH(l, LANES) x[l] = (Values){{0}, {0}};
                for (idx i = stop; i-- > first;)
                    raise_columns(&own, &group, side, span.start + i, units + i - first, x,
                                  strip + i);
                for (idx i = first; i-- > 0;)
                    raise_columns(&own, &group, side, span.start + i, NULL, x, strip + i);
            }
            for (idx j = first; j < stop; j++)
                for (idx i = 0; i <= j; i++)
                    EACH(k, 2)
                        leaves[k][side ? i * n + j : j * n + i] = strip[i].sums[k][j - first];
        }
}
