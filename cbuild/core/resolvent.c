/* psi(z) at many points: its size on the real axis, and weighted sums of it applied to probes. */
#include "resolvent.h"

#include <math.h>
#include <string.h>

Group qh_group(const qh_point *points, idx count) {
    Group g = {0};
    for (idx l = 0; l < LANES; l++) {
        const qh_point *p = &points[min_idx(l, count - 1)];
        Complex *values[2] = {&g.z, &g.inverse},
                *less_one[2] = {&g.z_less_one, &g.inverse_less_one};
        for (int k = 0; k < 2; k++) {
            double s = k ? -p->log_radius : p->log_radius, angle = k ? -p->angle : p->angle;
            values[k]->re[l] = exp(s) * cos(angle);
            values[k]->im[l] = less_one[k]->im[l] = exp(s) * sin(angle);
            less_one[k]->re[l] = expm1(s) * cos(angle) - 2 * sin(angle / 2) * sin(angle / 2);
            if (l >= count) continue;
            g.weights[k].re[l] = p->weights[k][0], g.weights[k].im[l] = p->weights[k][1];
        }
    }
    return g;
}

static Complex *new_rows(Worker *w, const Resolvent *r, idx width) {
    Complex *rows = qh_scratch(w, (r->size + r->padding) * width, sizeof *rows);
    memset(rows + r->size * width, 0, r->padding * width * sizeof *rows);
    return rows;
}

Resolvent qh_new_resolvent(Worker *w, const qh_pencil *pencil, bool whole) {
    Resolvent r = {.size = pencil->size,
                   .width = {pencil->upper, pencil->lower},
                   .padding = max_idx(pencil->upper, pencil->lower)};
    for (int s = 0; s < 2; s++) r.steps[s] = new_rows(w, &r, r.width[s]);
    r.reciprocals = new_rows(w, &r, 1);
    for (int s = 0; s < 2 && whole; s++)
        r.near[s] = r.width[s] == 1 ? r.reciprocals : new_rows(w, &r, r.width[s]);
    return r;
}

void qh_reserve_resolvents(Worker *w, const qh_pencil *pencil, idx count) {
    idx above = pencil->upper, below = pencil->lower;
    idx width = 1 + (above > 1 ? 2 * above : 1) + (below > 1 ? 2 * below : 1);
    w->top.next =
        qh_scratch(w, (pencil->size + max_idx(above, below)) * width, count * sizeof(Complex));
}

void qh_discard_rows(const Resolvent *r, Span rows) {
    Complex *arrays[] = {r->steps[0], r->steps[1], r->near[0], r->near[1], r->reciprocals};
    for (int k = 0; k < 5; k++) {
        idx width = k < 4 ? r->width[k % 2] : 1;
        qh_discard(arrays[k] + rows.start * width, length(rows) * width * sizeof(Complex));
    }
}

static void measure(Worker *w, void *argument) {
    const Probing *job = argument;
    Resolvent r = qh_new_resolvent(w, job->pencil, false);
    Complex *x = qh_scratch(w, (r.size + r.padding) * PROBES, sizeof *x);
    double *ones = qh_scratch(w, r.size * PROBES, sizeof *ones);
    for (idx i = 0; i < r.size * PROBES; i++) ones[i] = 1;
    Group g = qh_group(job->points, LANES);
    qh_kernels->resolvent->eliminate(w, job->pencil, &g, &r);
    qh_kernels->resolvent->solve(&r, ones, x);
    double *norms = memset(job->images, 0, LANES * sizeof *norms);
    for (idx i = 0; i < r.size; i++)
        for (idx l = 0; l < LANES; l++) {
            double sum = x[i * PROBES].re[l];
            norms[l] = r.reciprocals[i].re[l] > 0 && sum > 0 ? larger(norms[l], sum) : INFINITY;
        }
}

qh_status qh_resolvent_norms(qh_control *control, const qh_pencil *pencil, const double *logs,
                             double *norms) {
    qh_point points[LANES];
    for (int l = 0; l < LANES; l++) points[l] = (qh_point){.log_radius = logs[l]};
    return qh_run(control, measure, &(Probing){.pencil = pencil, .points = points, .images = norms},
                  NULL);
}

static void probe_in_turn(Worker *w, const Probing *job) {
    const ResolventKernels *kernels = qh_kernels->resolvent;
    Resolvent r = qh_new_resolvent(w, job->pencil, false);
    idx rows = job->sketch_rows;
    Complex *x = qh_scratch(w, (r.size + r.padding) * PROBES, sizeof *x);
    Complex *sketch = rows ? qh_scratch(w, rows, sizeof *sketch) : NULL;
    for (idx first = 0; first < job->count; first += LANES) {
        Group g = qh_group(job->points + first, job->count - first);
        kernels->eliminate(w, job->pencil, &g, &r);
        kernels->solve(&r, job->probes, x);
        if (sketch) memset(sketch, 0, rows * sizeof *sketch);
        kernels->collect(r.size, &g, x, job->images, rows, sketch);
        for (idx l = 0; sketch && l < min_idx(LANES, job->count - first); l++) {
            double *out = job->sketch + 2 * (first + l) * rows;
            for (idx i = 0; i < rows; i++)
                out[i] = sketch[i].re[l], out[rows + i] = sketch[i].im[l];
        }
    }
}

/* The cuts depend on the sizes alone, so the bits do not depend on the number of workers. */
static void probe(Worker *w, void *argument) {
    const Probing *job = argument;
    Mark mark = w->top;
    idx entries = 2 * job->pencil->size * PROBES;
    if (job->tasks < 2 || job->count <= 2 * LANES) {
        if (is_tridiagonal(job->pencil)) qh_kernels->resolvent->probe_tridiagonal(w, job);
        else probe_in_turn(w, job);
    } else {
        Probing first = *job, second = *job;
        /* The widest kernels take two groups at once. */
        first.count = 2 * whole_lanes((job->count + 3) / 4);
        first.tasks = second.tasks = job->tasks / 2;
        second.count -= first.count;
        second.points += first.count;
        second.images = qh_zeros(w, entries);
        if (job->sketch_rows) second.sketch += 2 * first.count * job->sketch_rows;
        qh_both(w, job->pencil->size * job->count > 1 << 14, probe, &first, probe, &second);
        qh_kernels->add(entries, 1, second.images, job->images);
    }
    qh_release(w, mark);
}

qh_status qh_resolvent_probe(qh_control *control, const qh_pencil *pencil, const qh_point *points,
                             int64_t count, const double *probes, double *images,
                             int64_t sketch_rows, double *sketch) {
    /* A task first maps fresh memory, which costs about as much as one group of points. */
    idx tasks = min_idx(max_idx(count / (8 * LANES), 2), 16);
    Probing job = {pencil, points, count, tasks, probes, images, sketch_rows, sketch};
    return qh_run(control, probe, &job, NULL);
}
