/* The class that intake_twin.py describes: what a receiver does with every transmission. */
#include <Python.h>

#include <stddef.h>
#include <structmember.h>

#include "native/decoder.h"

typedef struct {
    PyObject_HEAD
    PyObject *ring, *malformed;
    unsigned long long idle_serial, steady;
    Serials serials;
    Decoder decoder;
} Intake;

static PyObject *refuse(const Intake *self, const char *reason) {
    PyErr_SetString(self->malformed, reason);
    return NULL;
}

static int read_number(PyObject *number, uint64_t *value) {
    return (*value = PyLong_AsUnsignedLongLong(number)) == (uint64_t)-1 && PyErr_Occurred();
}

static int read_xor(PyObject *coded, Xor *x) {
    PyObject *indices = PySequence_Tuple(PyTuple_GetItem(coded, 1));
    uint64_t index, length;
    char *payload;
    int status = !indices || read_number(PyTuple_GetItem(coded, 2), &length) ||
                 PyBytes_AsStringAndSize(PyTuple_GetItem(coded, 3), &payload, &x->size);
    Py_ssize_t count = status ? 0 : PyTuple_Size(indices);
    if (!status && (count < 1 || count > MAX_COMBINED || length > LARGEST)) status = fail("the XOR is malformed");
    for (x->count = 0; !status && x->count < count && !(status = read_number(PyTuple_GetItem(indices, x->count), &index));) {
        if (!x->count) x->first = x->newest = index;
        if (index < x->first || index - x->first >= MAX_WINDOW) status = fail("the XOR is malformed");
        x->offsets[x->count++] = (uint16_t)(index - x->first), x->newest = Py_MAX(x->newest, index);
    }
    Py_XDECREF(indices);
    if (!status) x->coded = coded, x->payload = payload, x->length = (int)length;
    return status;
}

static int read_payloads(PyObject *payloads, Py_ssize_t count, Payloads *p) {
    if (!PyTuple_Check(payloads) || PyTuple_Size(payloads) != 4) return fail("the payloads are no tuple of four");
    Py_ssize_t *numbers[] = {&p->at, &p->stride, &p->size};
    for (int n = 0; n < 3; n++)
        if ((*numbers[n] = PyLong_AsSsize_t(PyTuple_GetItem(payloads, n + 1))) < 0 && PyErr_Occurred()) return -1;
    if (PyObject_GetBuffer(PyTuple_GetItem(payloads, 0), &p->buffer, PyBUF_SIMPLE)) return -1;
    if (!check(p, count)) return 0;
    PyBuffer_Release(&p->buffer);
    return -1;
}

static PyObject *take_in_coded(Intake *self, uint64_t serial, PyObject *coded, double arrived) {
    Decoder *d = &self->decoder;
    Xor x;
    if (read_xor(coded, &x)) return NULL;
    if (!saw(&self->serials, serial, 1, arrived)) return refuse(self, "stale");
    if (x.size > d->slots.slot_bytes) return refuse(self, "out of range");
    add_coded(d, &x);
    if (d->next == d->head && d->head > x.newest && d->head - x.newest == 1) self->serials.gap = 0;
    self->steady = 0;
    return Py_NewRef(Py_None);
}

static PyObject *take_in_run(Intake *self, uint64_t serial, uint64_t index, uint64_t count, const Payloads *p, double arrived) {
    Decoder *d = &self->decoder;
    if (!saw(&self->serials, serial, count, arrived)) return refuse(self, "stale");
    if (p->size < 1 || p->size > d->slots.slot_bytes) return refuse(self, "out of range");
    if (d->head && index == d->head - 1) self->idle_serial = serial;
    int is_in_order = add_run(d, index, count, *p);
    if (is_in_order) self->serials.gap = 0;
    self->steady = is_in_order && p->size == d->slots.slot_bytes ? self->steady + count : 0;
    return Py_NewRef(Py_None);
}

static PyObject *take_in(Intake *self, PyObject *const *args, Py_ssize_t given) {
    if (given != 2 || !PyTuple_Check(args[0]) || PyTuple_Size(args[0]) != 4)
        return PyErr_Format(PyExc_TypeError, "take_in takes a transmission and a time");
    PyObject *item = args[0];
    uint64_t serial, index, count;
    double arrived = PyFloat_AsDouble(args[1]);
    if (PyErr_Occurred() || read_number(PyTuple_GetItem(item, 0), &serial)) return NULL;
    if (serial >> 63) return refuse(self, "out of range");
    if (!PyTuple_CheckExact(item)) return take_in_coded(self, serial, item, arrived);
    Payloads p;
    if (read_number(PyTuple_GetItem(item, 1), &index) || read_number(PyTuple_GetItem(item, 2), &count) ||
        read_payloads(PyTuple_GetItem(item, 3), Py_MIN(count, LARGEST + 1), &p))
        return NULL;
    PyObject *result = take_in_run(self, serial, index, count, &p, arrived);
    PyBuffer_Release(&p.buffer);
    return result;
}

static PyObject *learn(Intake *self, PyObject *args) {
    unsigned long long index;
    Payloads p = {0};
    if (!PyArg_ParseTuple(args, "Ky*", &index, &p.buffer)) return NULL;
    p.size = p.stride = p.buffer.len;
    int fits = p.size > 0 && p.size <= self->decoder.slots.slot_bytes;
    if (fits) add_run(&self->decoder, index, 1, p);
    PyBuffer_Release(&p.buffer);
    return fits ? Py_NewRef(Py_None) : refuse(self, "out of range");
}

static PyObject *note_sent(Intake *self, PyObject *number) {
    uint64_t serial;
    if (read_number(number, &serial)) return NULL;
    advance(&self->serials, serial, serial);
    return Py_NewRef(Py_None);
}

static PyObject *release(Intake *self, PyObject *number) {
    Decoder *d = &self->decoder;
    uint64_t index;
    if (read_number(number, &index)) return NULL;
    d->limit = Py_MAX(d->limit, Py_MIN(index, d->delivered) + d->window);
    return Py_NewRef(Py_None);
}

static PyObject *skip(Intake *self, PyObject *number) {
    uint64_t index;
    if (read_number(number, &index)) return NULL;
    skip_to(&self->decoder, index);
    return Py_NewRef(Py_None);
}

static PyObject *joined(Decoder *d, uint64_t count) {
    Py_ssize_t total = 0;
    for (uint64_t n = 0; n < count; n++) total += size_at(&d->slots, d->delivered + n);
    PyObject *bytes = PyBytes_FromStringAndSize(NULL, total);
    if (!bytes) return NULL;
    for (char *to = PyBytes_AsString(bytes); count--; d->delivered++) {
        memcpy(to, slot_at(&d->slots, d->delivered), size_at(&d->slots, d->delivered));
        to += size_at(&d->slots, d->delivered);
    }
    PyObject *view = PyMemoryView_FromObject(bytes);
    Py_DECREF(bytes);
    return view;
}

static PyObject *take(Intake *self, PyObject *number) {
    Decoder *d = &self->decoder;
    const Slots *r = &d->slots;
    uint64_t count, full = 0, slot = d->delivered % r->is_short.len;
    if (read_number(number, &count)) return NULL;
    if (!(count = Py_MIN(count, d->next - d->delivered))) return PyErr_Format(PyExc_ValueError, "no packet is in order");
    while (full < Py_MIN(count, r->is_short.len - slot) && !((char *)r->is_short.buf)[slot + full]) full++;
    if (full < 2 && count > 1) return joined(d, count);
    Py_ssize_t at = slot * r->slot_bytes, size = full ? (Py_ssize_t)full * r->slot_bytes : size_at(r, d->delivered);
    d->delivered += Py_MAX(1, full);
    return PySequence_GetSlice(r->memory.obj, at, at + size);
}

static PyObject *get_held(Intake *self, void *unused) {
    const Decoder *d = &self->decoder;
    uint8_t bits[MAX_WINDOW / 8];
    uint64_t count = (d->head - d->next + 7) / 8, at = d->next / 8;
    if (!count) return PyLong_FromLong(0);
    for (uint64_t n = 0; n < count; n++, at++)
        bits[n] = (uint8_t)((d->held[at % sizeof d->held] | d->held[(at + 1) % sizeof d->held] << 8) >> d->next % 8);
    return PyObject_CallMethod((PyObject *)&PyLong_Type, "from_bytes", "Ns", PyBytes_FromStringAndSize((char *)bits, count), "little");
}

static PyObject *get_kept(Intake *self, void *unused) {
    PyObject *kept = PyList_New(0);
    for (int place = 0; kept && place < self->decoder.kept_count; place++)
        if (PyList_Append(kept, self->decoder.kept[place].coded)) Py_CLEAR(kept);
    return kept;
}

static PyObject *create(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    PyObject *ring, *malformed, *parts;
    unsigned long long start, window;
    int keep;
    double now;
    if (!PyArg_ParseTuple(args, "OKKpdO", &ring, &start, &window, &keep, &now, &malformed)) return NULL;
    Intake *self = (Intake *)PyType_GenericAlloc(type, 0);
    if (!self) return NULL;
    Decoder *d = &self->decoder;
    Slots r;
    self->ring = Py_NewRef(ring), self->malformed = Py_NewRef(malformed);
    self->serials.newest_at = self->serials.alert_until = now;
    d->start = d->delivered = d->next = d->head = start, d->window = window, d->limit = start + window, d->keep = keep;
    int status = !(parts = PyObject_GetAttrString(ring, "parts")) ||
                 !PyArg_ParseTuple(parts, "w*nw*w*", &r.memory, &r.slot_bytes, &r.is_short, &r.short_sizes);
    Py_XDECREF(parts);
    if (!status) d->slots = r, status = check_slots(&r);
    if (!status && (start > LAST_INDEX || window < 1 || window > (uint64_t)Py_MIN(MAX_WINDOW, r.is_short.len)))
        status = fail("the window does not fit");
    if (!status && !(d->kept = PyMem_Malloc(MAX_KEPT * sizeof(Xor)))) status = !PyErr_NoMemory();
    if (status) Py_CLEAR(self);
    return (PyObject *)self;
}

static void destroy(Intake *self) {
    PyObject *type = (PyObject *)Py_TYPE((PyObject *)self);
    while (self->decoder.kept_count) drop_kept(&self->decoder, self->decoder.kept_count - 1);
    PyMem_Free(self->decoder.kept);
    release_slots(&self->decoder.slots);
    Py_DECREF(self->ring);
    Py_DECREF(self->malformed);
    PyObject_Free(self);
    Py_DECREF(type);
}

#define FIELD(part, name, type, flags) {#name, type, offsetof(Intake, part.name), flags}
#define COUNT(part, name) FIELD(part, name, T_ULONGLONG, READONLY)

static PyMemberDef members[] = {
    {"ring", T_OBJECT_EX, offsetof(Intake, ring), READONLY},
    {"idle_serial", T_ULONGLONG, offsetof(Intake, idle_serial), 0},
    {"steady", T_ULONGLONG, offsetof(Intake, steady), READONLY},
    COUNT(serials, serial), COUNT(serials, first_serial), COUNT(serials, received), COUNT(serials, gaps),
    COUNT(serials, after_newest), FIELD(serials, gap, T_BOOL, 0), FIELD(serials, newest_at, T_DOUBLE, READONLY),
    FIELD(serials, usual_silence_s, T_DOUBLE, 0), FIELD(serials, alert_until, T_DOUBLE, READONLY),
    COUNT(decoder, start), COUNT(decoder, delivered), COUNT(decoder, next), COUNT(decoder, head), COUNT(decoder, limit),
    COUNT(decoder, window), COUNT(decoder, unusable), COUNT(decoder, repairs),
    {NULL},
};

static PyGetSetDef properties[] = {{"held", (getter)get_held}, {"kept", (getter)get_kept}, {NULL}};

static PyMethodDef methods[] = {
    {"take_in", (PyCFunction)(void (*)(void))take_in, METH_FASTCALL},
    {"learn", (PyCFunction)learn, METH_VARARGS},
    {"note_sent", (PyCFunction)note_sent, METH_O},
    {"release", (PyCFunction)release, METH_O},
    {"skip_to", (PyCFunction)skip, METH_O},
    {"take", (PyCFunction)take, METH_O},
    {NULL},
};

static PyType_Slot slots[] = {
    {Py_tp_new, create}, {Py_tp_dealloc, destroy}, {Py_tp_members, members}, {Py_tp_getset, properties},
    {Py_tp_methods, methods}, {0, NULL},
};

static PyType_Spec spec = {"idnc_net.protocol.receiver._intake.Intake", sizeof(Intake), 0, Py_TPFLAGS_DEFAULT, slots};

static int set_up(PyObject *module) {
    PyObject *type = PyType_FromSpec(&spec);
    int status = type ? PyModule_AddObjectRef(module, "Intake", type) : -1;
    Py_XDECREF(type);
    return status;
}

static PyModuleDef_Slot steps[] = {{Py_mod_exec, set_up}, {0, NULL}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_intake", .m_slots = steps};

PyMODINIT_FUNC PyInit__intake(void) { return PyModuleDef_Init(&definition); }
