/* A plain rule, called for one state at a time. What is unusual goes to the caller's methods. */
#include <math.h>

#include "binding.h"

/* The first labels are all measured, and then one in so many. The caller hears of progress, too. */
enum { ALL_MEASURED = 256, MEASURED = 64, STATES_A_TICK = 1 << 14 };

typedef struct {
    qs_table *table;
    PyObject *caller, *rule, *labels, *numbers, *names;
    double most_total;
    long long most_moves;
    bool is_probed;
} Walk;

typedef struct {
    int32_t index, phase;
    int64_t level;
    PyObject *level_object, *label;
} Source;

static bool tell(const Walk *walk, const char *method, const Source *source, PyObject *detail) {
    PyObject *result = !detail ? NULL
                               : PyObject_CallMethod(walk->caller, method, "OOO",
                                                     source->level_object, source->label, detail);
    Py_XDECREF(detail), Py_XDECREF(result);
    return result;
}

/* Pass the error that is set to the caller, who raises it again with the state. */
static bool blame(const Walk *walk, const Source *source) {
    PyObject *type, *error, *traceback;
    PyErr_Fetch(&type, &error, &traceback);
    PyErr_NormalizeException(&type, &error, &traceback);
    if (traceback) PyException_SetTraceback(error, traceback);
    Py_XDECREF(type), Py_XDECREF(traceback);
    tell(walk, "blame", source, error);
    return false;
}

/* Its place in the dictionary, where it may be new; or -1 with an error set. */
static int32_t number_in(PyObject *numbers, PyObject *key, bool *is_new) {
    PyObject *known = PyDict_GetItemWithError(numbers, key);
    if (known) return (int32_t)PyLong_AsLong(known);
    if (PyErr_Occurred()) return -1;
    Py_ssize_t count = PyDict_Size(numbers);
    PyObject *number = PyLong_FromSsize_t(count);
    *is_new = number && !PyDict_SetItem(numbers, key, number);
    Py_XDECREF(number);
    return *is_new ? (int32_t)count : -1;
}

static bool add_label(const Walk *walk, const Source *source, PyObject *label, int32_t number) {
    if (PyList_Append(walk->labels, label)) return false;
    if (number >= ALL_MEASURED && number % MEASURED) return true;
    return tell(walk, "measure", source,
                Py_BuildValue("Oi", label, number < ALL_MEASURED ? 1 : MEASURED));
}

typedef enum { FAILED, RECORDED, UNUSUAL } Outcome;

static Outcome record(const Walk *walk, const Source *source, PyObject *move, double *total) {
    Py_ssize_t size = PyTuple_CheckExact(move) || PyTuple_Check(move) ? PyTuple_Size(move) : 0;
    if (size != 3 && size != 4) return UNUSUAL;
    PyObject *level = PyTuple_GetItem(move, 0), *label = PyTuple_GetItem(move, 1);
    PyObject *rate = PyTuple_GetItem(move, 2), *name = size == 4 ? PyTuple_GetItem(move, 3) : NULL;
    if (!PyLong_CheckExact(level) && (PyBool_Check(level) || !PyIndex_Check(level))) return UNUSUAL;
    if (!(PyFloat_CheckExact(rate) || PyLong_CheckExact(rate) || PyFloat_Check(rate) ||
          PyLong_Check(rate)))
        return UNUSUAL;
    if (name && !PyUnicode_Check(name)) return UNUSUAL;

    qs_move own = {source->index, 0, source->phase, QS_NONE, 0};
    own.rate = PyLong_CheckExact(rate) ? PyLong_AsDouble(rate) : PyFloat_AsDouble(rate);
    long long to = PyLong_AsLongLong(level);
    if ((to == -1 || own.rate == -1) && PyErr_Occurred()) return PyErr_Clear(), UNUSUAL;
    if (!(own.rate >= 0 && own.rate < INFINITY) || (own.rate && to < 0)) return UNUSUAL;
    bool is_new = false;
    if (name && (own.name = number_in(walk->names, name, &is_new)) < 0) return FAILED;
    if (!own.rate) return RECORDED;

    *total += own.rate, is_new = false;
    if (label != source->label && (own.target = number_in(walk->numbers, label, &is_new)) < 0)
        return PyErr_ExceptionMatches(PyExc_TypeError) ? (PyErr_Clear(), UNUSUAL) : FAILED;
    if (is_new && !add_label(walk, source, label, own.target)) return FAILED;
    if (to == source->level && own.target == source->phase && !name) return RECORDED;
    own.step = (int32_t)(to - source->level);
    qs_status status = llabs(to - source->level) > walk->table->limits.jump
                           ? QS_TOO_FAR
                           : qs_record(walk->table, own, walk->is_probed);
    return status ? (qs_refuse(status, to, own.target), FAILED) : RECORDED;
}

static bool record_any(const Walk *walk, const Source *source, PyObject *move, double *total) {
    Outcome outcome = record(walk, source, move, total);
    if (outcome != UNUSUAL) return outcome;
    PyObject *plain = PyObject_CallMethod(walk->caller, "plain_move", "OOO", source->level_object,
                                          source->label, move);
    outcome = plain ? record(walk, source, plain, total) : FAILED;
    if (outcome == UNUSUAL) PyErr_SetString(PyExc_TypeError, "a phase changes its hash");
    Py_XDECREF(plain);
    return outcome == RECORDED;
}

static bool record_all(const Walk *walk, const Source *source, PyObject *moves) {
    double total = 0;
    long long count = 0;
    for (PyObject *move; (move = PyIter_Next(moves));) {
        bool is_recorded = record_any(walk, source, move, &total);
        Py_DECREF(move);
        if (!is_recorded) return false;
        if (++count > walk->most_moves)
            return tell(walk, "refuse_moves", source, PyLong_FromLongLong(count));
    }
    if (PyErr_Occurred()) return blame(walk, source);
    return total <= walk->most_total ||
           tell(walk, "refuse_total", source, PyFloat_FromDouble(total));
}

static bool ask(const Walk *walk, int32_t index, int64_t level, int32_t phase) {
    Source source = {index, phase, level, NULL, PyList_GetItem(walk->labels, phase)};
    if (!source.label || !(source.level_object = PyLong_FromLongLong(level))) return false;
    PyObject *returned =
        PyObject_CallFunctionObjArgs(walk->rule, source.level_object, source.label, NULL);
    PyObject *moves = returned ? PyObject_GetIter(returned) : NULL;
    bool is_done = false;
    if (moves) is_done = record_all(walk, &source, moves);
    else if (!returned) blame(walk, &source);
    else PyErr_Clear(), tell(walk, "refuse_result", &source, Py_NewRef(returned));
    Py_XDECREF(returned), Py_XDECREF(moves), Py_DECREF(source.level_object);
    return is_done;
}

static bool begin(Walk *walk, Table *self, PyObject *parts) {
    *walk = (Walk){.table = &self->table};
    return PyArg_ParseTuple(parts, "OOO!O!O!dL", &walk->caller, &walk->rule, &PyList_Type,
                            &walk->labels, &PyDict_Type, &walk->numbers, &PyDict_Type, &walk->names,
                            &walk->most_total, &walk->most_moves);
}

PyObject *qs_follow(Table *self, PyObject *arguments) {
    Walk walk;
    PyObject *parts;
    long long top;
    if (!PyArg_ParseTuple(arguments, "O!L", &PyTuple_Type, &parts, &top) ||
        !begin(&walk, self, parts))
        return NULL;
    long count = 0;
    for (int32_t state; count < STATES_A_TICK && (state = qs_take(walk.table, top)) >= 0; count++)
        if (!ask(&walk, state, qs_level_of(walk.table, state),
                 qs_state_at(walk.table, state)->phase))
            return NULL;
    return PyLong_FromLong(count);
}

PyObject *qs_probe(Table *self, PyObject *arguments) {
    Walk walk;
    PyObject *parts, *level_bytes, *phase_bytes;
    Items levels, phases;
    if (!PyArg_ParseTuple(arguments, "O!OO", &PyTuple_Type, &parts, &level_bytes, &phase_bytes) ||
        !begin(&walk, self, parts) || !qs_items(level_bytes, sizeof(int64_t), &levels) ||
        !qs_items(phase_bytes, sizeof(int32_t), &phases))
        return NULL;
    walk.is_probed = true;
    for (int32_t i = 0; i < levels.count && i < phases.count; i++)
        if (!ask(&walk, i, ((const int64_t *)levels.items)[i], ((const int32_t *)phases.items)[i]))
            return NULL;
    Py_RETURN_NONE;
}
