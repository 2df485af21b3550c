/* Whole levels of a box of states, where a state's number follows from its coordinates. */
#include "columns.h"

/* For the level and then each integer of the phase: the least value, and the number of values. */
typedef struct {
    const int64_t *lows, *sides;
    int64_t dimension, phase_count;
    double most_total;
} Box;

static inline int32_t phase_in(const Box *box, const Yield *yield, int64_t i) {
    int64_t phase = 0;
    for (int64_t k = 1; k <= box->dimension; k++) {
        uint64_t offset = (uint64_t)AT(int64_t, yield->coordinates[k - 1], i) - box->lows[k];
        if (offset >= (uint64_t)box->sides[k]) return QS_NONE;
        phase = phase * box->sides[k] + (int64_t)offset;
    }
    return (int32_t)phase;
}

/* The level's states are those of the columns from `first`. A state with a move that is not valid,
 * or that leaves the box, has a last move to QS_NONE. Returns the end of the moves. */
static qs_move *list_level(Box box, int64_t level, const Yield *yields, Py_ssize_t count,
                           int64_t first, qs_move *restrict out) {
    for (int32_t source = 0; source < box.phase_count; source++) {
        double total = 0;
        int64_t i = first + source;
        for (const Yield *yield = yields; yield < yields + count; yield++) {
            double rate = AT(double, yield->rates, i);
            if (rate == 0) continue;
            int64_t to = AT(int64_t, yield->levels, i);
            int32_t target = phase_in(&box, yield, i), name = AT(int32_t, yield->names, i);
            total += rate;
            if (target == QS_NONE || !(rate > 0 && total <= box.most_total) ||
                (uint64_t)to - box.lows[0] >= (uint64_t)box.sides[0]) {
                *out++ = (qs_move){source, 0, QS_NONE, QS_NONE, 0};
                break;
            }
            if (to != level || target != source || name != QS_NONE)
                *out++ = (qs_move){source, (int32_t)(to - level), target, name, rate};
        }
    }
    return out;
}

static PyObject *list_levels(Box box, int64_t level, int64_t level_count, const Yield *yields,
                             Py_ssize_t count) {
    qs_move *moves = PyMem_Malloc((size_t)(count * box.phase_count + 1) * sizeof *moves);
    PyObject *found = moves ? PyList_New(level_count) : PyErr_NoMemory();
    for (int64_t n = 0; found && n < level_count; n++) {
        qs_move *end = list_level(box, level + n, yields, count, n * box.phase_count, moves);
        PyObject *own = PyBytes_FromStringAndSize((char *)moves, (char *)end - (char *)moves);
        if (!own || PyList_SetItem(found, n, own)) Py_CLEAR(found);
    }
    PyMem_Free(moves);
    return found;
}

PyObject *qs_box_moves(PyObject *module, PyObject *arguments) {
    (void)module;
    Box box = {.phase_count = 1};
    PyObject *low_bytes, *side_bytes, *given, *found = NULL;
    Items lows, sides;
    long long level, level_count;
    if (!PyArg_ParseTuple(arguments, "OOLLO!d", &low_bytes, &side_bytes, &level, &level_count,
                          &PyList_Type, &given, &box.most_total) ||
        !qs_items(low_bytes, sizeof(int64_t), &lows) ||
        !qs_items(side_bytes, sizeof(int64_t), &sides))
        return NULL;
    box.lows = (const int64_t *)lows.items, box.sides = (const int64_t *)sides.items;
    box.dimension = sides.count - 1;
    for (int64_t k = 1; k <= box.dimension; k++) box.phase_count *= box.sides[k];

    Py_ssize_t count = PyList_Size(given), read = 0;
    Yield *yields = PyMem_Malloc((size_t)count * sizeof *yields);
    if (!yields) return PyErr_NoMemory();
    while (read < count && qs_read_yield(PyList_GetItem(given, read), box.dimension,
                                         level_count * box.phase_count, yields + read))
        read++;
    if (read == count) found = list_levels(box, level, level_count, yields, count);
    PyMem_Free(yields);
    return found;
}

/* `room` is for the starts and then the links. A move out of the box counts as none. */
static qs_layer layer_of(Items moves, int32_t width, int32_t *room) {
    const qs_move *move = (const qs_move *)moves.items;
    int32_t *links = room + width + 1, k = 0;
    for (int32_t source = 0; source <= width; source++)
        for (room[source] = k; k < moves.count && move[k].source == source; k++)
            links[k] = move[k].target == QS_NONE ? source : move[k].step * width + move[k].target;
    return (qs_layer){room, links};
}

static bool is_new(PyObject *levels, Py_ssize_t n) {
    return !n || PyList_GetItem(levels, n) != PyList_GetItem(levels, n - 1);
}

PyObject *qs_box_classes(PyObject *module, PyObject *arguments) {
    (void)module;
    PyObject *levels;
    Items moves;
    int width, start;
    if (!PyArg_ParseTuple(arguments, "O!ii", &PyList_Type, &levels, &width, &start)) return NULL;
    int32_t count = (int32_t)PyList_Size(levels);
    size_t bytes = count * sizeof(qs_layer);
    for (int32_t n = 0; n < count; n++) {
        if (!qs_items(PyList_GetItem(levels, n), sizeof(qs_move), &moves)) return NULL;
        if (is_new(levels, n)) bytes += (width + 1 + moves.count) * sizeof(int32_t);
    }
    PyObject *classes = PyBytes_FromStringAndSize(NULL, sizeof(int32_t) * count * width);
    qs_layer *layers = classes ? malloc(bytes) : NULL;
    if (!layers) return Py_XDECREF(classes), PyErr_NoMemory();
    qs_prefer_huge_pages(layers, bytes);
    int32_t *room = (int32_t *)(layers + count);
    for (int32_t n = 0; n < count; n++) {
        qs_items(PyList_GetItem(levels, n), sizeof(qs_move), &moves);
        if (is_new(levels, n))
            layers[n] = layer_of(moves, width, room), room += width + 1 + moves.count;
        else layers[n] = layers[n - 1];
    }
    qs_status status =
        qs_closed_classes(layers, count, width, start, (int32_t *)PyBytes_AsString(classes));
    free(layers);
    return status ? (Py_DECREF(classes), PyErr_NoMemory()) : classes;
}
