/* Nested dissection, with separators from breadth-first searches, and the fronts that it gives. */
#include <stdlib.h>
#include <string.h>

#include "markov.h"
#include "runtime.h"

enum { LEAF = 8, DEEPEST = 128, NONE = -1, MOST_REACH = 6 };

typedef struct {
    Worker *w;
    const int32_t *rows, *cols;
    qh_plan *plan;
    double most_operations;
    idx most_borders;
    /* The neighbours in either direction. */
    int64_t *starts;
    int32_t *neighbours;
    /* A state is open to a search while it bears that search's stamp. */
    int32_t *stamps, *depths, *queue, *places, stamp;
} Job;

static void link_neighbours(Job *job) {
    idx size = job->plan->size;
    int64_t *starts = job->starts = qh_scratch(job->w, size + 1, sizeof *starts);
    memset(starts, 0, (size + 1) * sizeof *starts);
    for (idx k = 0; k < job->plan->entry_count; k++) starts[job->rows[k]]++, starts[job->cols[k]]++;
    for (idx i = 0; i < size; i++) starts[i + 1] += starts[i];
    int32_t *all = job->neighbours = qh_scratch(job->w, 2 * job->plan->entry_count, sizeof *all);
    for (idx k = 0; k < job->plan->entry_count; k++)
        all[--starts[job->rows[k]]] = job->cols[k], all[--starts[job->cols[k]]] = job->rows[k];
    idx kept = 0;
    memset(job->stamps, 0xFF, size * sizeof *job->stamps);
    for (int32_t i = 0; i < size; i++) {
        idx first = starts[i];
        starts[i] = kept, job->stamps[i] = i;
        for (idx k = first; k < starts[i + 1]; k++)
            if (job->stamps[all[k]] != i) job->stamps[all[kept++] = all[k]] = i;
    }
    starts[size] = kept;
    memset(job->stamps, 0, size * sizeof *job->stamps);
}

static void open_to_search(Job *job, const int32_t *states, idx count) {
    job->stamp++;
    for (idx i = 0; i < count; i++) job->stamps[states[i]] = job->stamp;
}

/* Append the open states that this one is joined to, by depth. They then bear minus the stamp. */
static idx search(Job *job, int32_t root, idx count) {
    job->queue[count] = root, job->depths[root] = 0, job->stamps[root] = -job->stamp;
    for (idx i = count++; i < count; i++) {
        int32_t state = job->queue[i];
        for (idx k = job->starts[state]; k < job->starts[state + 1]; k++) {
            int32_t other = job->neighbours[k];
            if (job->stamps[other] != job->stamp) continue;
            job->stamps[other] = -job->stamp, job->depths[other] = job->depths[state] + 1;
            job->queue[count++] = other;
        }
    }
    return count;
}

/* The states come to be ordered as one side, the other side, and the separator. */
typedef struct {
    idx first, second;
} Sides;

static Sides split_components(Job *job, int32_t *states, idx count, idx reached) {
    idx split = reached;
    for (idx i = 0; i < count; i++) {
        if (job->stamps[states[i]] != job->stamp) continue;
        if (llabs(2 * reached - count) < llabs(2 * split - count)) split = reached;
        reached = search(job, states[i], reached);
    }
    memcpy(states, job->queue, count * sizeof *states);
    return (Sides){split, count - split};
}

static bool leads_deeper(const Job *job, int32_t state) {
    for (idx k = job->starts[state]; k < job->starts[state + 1]; k++) {
        int32_t other = job->neighbours[k];
        if (job->stamps[other] == -job->stamp && job->depths[other] > job->depths[state])
            return true;
    }
    return false;
}

static Sides split(Job *job, int32_t *states, idx count) {
    const int32_t *queue = job->queue;
    open_to_search(job, states, count);
    idx reached = search(job, states[0], 0), start = 0, stop = 0;
    if (reached < count) return split_components(job, states, count, reached);
    open_to_search(job, states, count);
    search(job, queue[count - 1], 0);

    double least = 0;
    for (idx from = 1, to = 1; from < count; from = to) {
        while (to < count && job->depths[queue[to]] == job->depths[queue[from]]) to++;
        double cost = (double)(to - from) / (double)from / (double)max_idx(count - to, 1);
        if (to < count && (!stop || cost < least)) least = cost, start = from, stop = to;
    }
    if (!stop) return (Sides){0, 0};
    idx first = start, separator = count;
    memcpy(states, queue, start * sizeof *states);
    for (idx i = start; i < stop; i++)
        states[leads_deeper(job, queue[i]) ? --separator : first++] = queue[i];
    memcpy(states + first, queue + stop, (count - stop) * sizeof *states);
    return (Sides){first, count - stop};
}

static idx add_front(Job *job, idx first, idx pivots, idx left, idx right) {
    qh_plan *plan = job->plan;
    plan->operations += 2 * (double)pivots * (double)pivots * (double)pivots;
    if (plan->operations > job->most_operations) qh_fail(job->w, QH_HIGH_RANK);
    plan->fronts[plan->front_count] = (qh_front){first, pivots, .children = {left, right}};
    return plan->front_count++;
}

static idx dissect(Job *job, idx first, idx count, int depth) {
    if (!count) return NONE;
    if (count > 4096) qh_checkpoint(job->w);
    Sides sides = count > LEAF && depth < DEEPEST ? split(job, job->plan->order + first, count)
                                                  : (Sides){0, 0};
    idx pivots = count - sides.first - sides.second;
    if (2 * (double)pivots * (double)pivots * (double)pivots > job->most_operations)
        qh_fail(job->w, QH_HIGH_RANK);
    idx left = dissect(job, first, sides.first, depth + 1);
    idx right = dissect(job, first + sides.first, sides.second, depth + 1);
    return add_front(job, first + count - pivots, pivots, left, right);
}

/* A state that meets very many others would spoil every search, so it goes last. */
static void order_states(Job *job) {
    qh_plan *plan = job->plan;
    idx usual = 0, hubs = 0, most = 64 + 16 * job->starts[plan->size] / plan->size;
    for (int32_t i = 0; i < plan->size; i++)
        plan->order[job->starts[i + 1] - job->starts[i] > most ? plan->size - ++hubs : usual++] = i;
    idx root = dissect(job, 0, usual, 0);
    if (hubs) add_front(job, usual, hubs, root, NONE);
    for (int32_t i = 0; i < plan->size; i++) job->places[plan->order[i]] = i;
}

static inline void add_to_border(Job *job, const qh_front *front, int32_t place) {
    if (place < front->first + front->pivots || job->stamps[place] == job->stamp) return;
    if (job->plan->border_count == job->most_borders) qh_fail(job->w, QH_HIGH_RANK);
    job->stamps[place] = job->stamp, job->plan->borders[job->plan->border_count++] = place;
}

static int compare(const void *a, const void *b) {
    return *(const int32_t *)a - *(const int32_t *)b;
}

static void find_border(Job *job, qh_front *front) {
    qh_plan *plan = job->plan;
    job->stamp++, front->border_start = plan->border_count;
    for (int c = 0; c < 2; c++) {
        if (front->children[c] == NONE) continue;
        const qh_front *child = plan->fronts + front->children[c];
        for (idx i = 0; i < child->border; i++)
            add_to_border(job, front, plan->borders[child->border_start + i]);
    }
    for (idx i = front->first; i < front->first + front->pivots; i++)
        for (idx k = job->starts[plan->order[i]]; k < job->starts[plan->order[i] + 1]; k++)
            add_to_border(job, front, job->places[job->neighbours[k]]);
    front->border = plan->border_count - front->border_start;
    qsort(plan->borders + front->border_start, front->border, sizeof(int32_t), compare);

    double p = (double)front->pivots, b = (double)front->border;
    if ((plan->operations += 2 * p * b * (p + b)) > job->most_operations)
        qh_fail(job->w, QH_HIGH_RANK);
    front->value_start = plan->value_count;
    plan->value_count += front->pivots * (front->pivots + 2 * front->border);
}

/* An entry belongs to the front of whichever of its states comes first. */
static void sort_entries(Job *job) {
    qh_plan *plan = job->plan;
    int32_t *owners = job->depths;
    for (int32_t f = 0; f < plan->front_count; f++)
        for (idx i = 0; i < plan->fronts[f].pivots; i++) owners[plan->fronts[f].first + i] = f;
    for (int pass = 0; pass < 2; pass++) {
        for (int32_t k = 0; k < job->plan->entry_count; k++) {
            int32_t row = job->places[job->rows[k]], col = job->places[job->cols[k]];
            idx place = plan->fronts[owners[row < col ? row : col]].entry_stop++;
            if (pass)
                memcpy(plan->entries + 3 * place, (int32_t[]){k, row, col}, 3 * sizeof(int32_t));
        }
        for (idx f = 0, total = 0; !pass && f < plan->front_count; f++) {
            qh_front *front = plan->fronts + f;
            front->entry_start = total, total += front->entry_stop,
            front->entry_stop = front->entry_start;
        }
    }
}

static void localize(Job *job, const qh_front *front) {
    qh_plan *plan = job->plan;
    int32_t *local = job->queue;
    for (int32_t i = 0; i < front->pivots; i++) local[front->first + i] = i;
    for (int32_t i = 0; i < front->border; i++)
        local[plan->borders[front->border_start + i]] = (int32_t)front->pivots + i;
    for (int32_t *entry = plan->entries + 3 * front->entry_start;
         entry < plan->entries + 3 * front->entry_stop; entry += 3)
        entry[1] = local[entry[1]], entry[2] = local[entry[2]];
    for (int c = 0; c < 2; c++) {
        if (front->children[c] == NONE) continue;
        const qh_front *child = plan->fronts + front->children[c];
        for (idx i = child->border_start; i < child->border_start + child->border; i++)
            plan->in_parent[i] = local[plan->borders[i]];
    }
}

/* Each component by depth from one of its ends, as Cuthill and McKee do. False if that is wide. */
static bool order_in_band(Job *job) {
    qh_plan *plan = job->plan;
    idx size = plan->size, reach = 0;
    if (job->starts[size] > 2 * MOST_REACH * size) return false;
    for (int32_t i = 0; i < size; i++) plan->order[i] = i;
    open_to_search(job, plan->order, size);
    int32_t unseen = job->stamp;
    for (idx i = 0, done = 0; i < size; i++) {
        if (job->stamps[i] != unseen) continue;
        idx stop = search(job, (int32_t)i, done);
        int32_t end = job->queue[stop - 1];
        if (stop - done > 2 * MOST_REACH * (idx)(job->depths[end] + 1)) return false;
        for (idx k = done; k < stop; k++) job->stamps[job->queue[k]] = unseen;
        done = search(job, end, done);
    }
    for (int32_t i = 0; i < size; i++) job->places[plan->order[i] = job->queue[i]] = i;
    for (int32_t k = 0; k < plan->entry_count; k++) {
        int32_t row = job->places[job->rows[k]], col = job->places[job->cols[k]];
        if ((reach = max_idx(reach, abs(row - col))) > MOST_REACH) return false;
        memcpy(plan->entries + 3 * (idx)k, (int32_t[]){k, row, col}, 3 * sizeof(int32_t));
    }
    plan->reach = reach, plan->value_count = size * (2 * reach + 1);
    plan->operations = 2 * (double)size * (double)(reach * reach + reach + 1);
    if (plan->operations > job->most_operations) qh_fail(job->w, QH_HIGH_RANK);
    return true;
}

static void make_plan(Worker *w, void *argument) {
    Job *job = argument;
    qh_plan *plan = job->plan;
    int32_t **arrays[] = {&job->stamps, &job->depths, &job->queue, &job->places};
    for (int i = 0; i < 4; i++) *arrays[i] = qh_scratch(w, plan->size, sizeof(int32_t));
    job->w = w, job->most_operations = plan->operations, job->most_borders = plan->border_count;
    plan->operations = 0, plan->front_count = plan->border_count = plan->value_count = 0;
    link_neighbours(job);
    if (order_in_band(job)) return;
    order_states(job);
    for (idx f = 0; f < plan->front_count; f++) find_border(job, plan->fronts + f);
    sort_entries(job);
    for (idx f = 0; f < plan->front_count; f++) localize(job, plan->fronts + f);
}

qh_status qh_dissect(qh_control *control, const int32_t *rows, const int32_t *cols, qh_plan *plan) {
    return qh_run(control, make_plan, &(Job){.rows = rows, .cols = cols, .plan = plan}, NULL);
}
