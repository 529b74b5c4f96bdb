/* The loops that touch every packet. frames_twin.py is the Python twin, and describes the functions.
 *
 * No format here has a '#', which a build by a newer CPython would break on 3.11. */
#include <Python.h>

#include "native/crc32.h"
#include "native/layout.h"
#include "native/payloads.h"
#include "native/ring.h"
#include "native/tuples.h"

#define RESIDUE 0x2144DF1Cu

/* Runs AES-GCM's `encrypt` or `decrypt` over a body, whose result must have `to_size` bytes. */
static int apply(PyObject *cipher, const uint8_t *header, const uint8_t *body, Py_ssize_t size, uint8_t *to,
                 Py_ssize_t to_size) {
    PyObject *result = PyObject_CallFunction(cipher, "NNN", PyBytes_FromStringAndSize((const char *)header, NONCE),
                                             PyBytes_FromStringAndSize((const char *)body, size),
                                             PyBytes_FromStringAndSize((const char *)header, HEADER));
    char *bytes;
    Py_ssize_t length;
    int status = result ? PyBytes_AsStringAndSize(result, &bytes, &length) : -1;
    if (!status && length != to_size) status = fail("the cipher gave a body of another length");
    if (!status) memcpy(to, bytes, length);
    Py_XDECREF(result);
    return status;
}

static PyObject *frame_all(const uint8_t *model, uint64_t serial, uint64_t index, Py_ssize_t count, const Payloads *p,
                           PyObject *encrypt) {
    Py_ssize_t body = p->size + (encrypt == Py_None ? 0 : TAG), size = HEADER + body + CRC;
    PyObject *train = PyBytes_FromStringAndSize(NULL, count * size);
    for (Py_ssize_t n = 0; train && n < count; n++) {
        uint8_t *to = (uint8_t *)PyBytes_AsString(train) + n * size;
        memcpy(to, model, HEADER);
        put(to + SERIAL_AT, serial + n), put(to + INDEX_AT, index + n);
        if (encrypt == Py_None) {
            memcpy(to + HEADER, nth(p, n), body);
        } else if (apply(encrypt, to, nth(p, n), p->size, to + HEADER, body)) {
            Py_DECREF(train);
            return NULL;
        }
        uint32_t crc = checksum(0, to, HEADER + body);
        for (int i = 0; i < CRC; i++) to[HEADER + body + i] = (uint8_t)(crc >> 8 * i);
    }
    return train;
}

static PyObject *frame(PyObject *module, PyObject *args) {
    Py_buffer model;
    unsigned long long serial, index;
    Py_ssize_t count;
    Payloads p;
    PyObject *encrypt, *train = NULL;
    if (!PyArg_ParseTuple(args, "y*KKn(y*nnn)O", &model, &serial, &index, &count, &p.buffer, &p.at, &p.stride, &p.size,
                          &encrypt))
        return NULL;
    if (model.len != HEADER) fail("the model is no header");
    else if (count > 1024) fail("too many packets for one train");
    else if (!check(&p, count)) train = frame_all(model.buf, serial, index, count, &p, encrypt);
    PyBuffer_Release(&model), PyBuffer_Release(&p.buffer);
    return train;
}

typedef struct {
    Py_buffer model, slots, sizes, landing;
    Py_ssize_t stride, landed, landed_size;
    PyObject *decrypt, *invalid, *coded, *items;
    struct {
        uint64_t serial, index;
        Py_ssize_t first, count, size;
    } run; /* the one being extended, if its count is above 0 */
} Splitter;

/* Appends an item and gives up the reference to it. A NULL item passes its error on. */
static int append(PyObject *list, PyObject *item) {
    int status = item ? PyList_Append(list, item) : -1;
    Py_XDECREF(item);
    return status;
}

static int end_run(Splitter *s) {
    Py_ssize_t count = s->run.count, first = s->run.first, is_landed = first < s->landed;
    Py_ssize_t stride = is_landed ? s->landed_size : s->stride, at = first * stride + (is_landed ? 0 : HEADER);
    if (!count) return 0;
    s->run.count = 0;
    return append(s->items, Py_BuildValue("KKn(Onnn)", (unsigned long long)s->run.serial, (unsigned long long)s->run.index,
                                          count, is_landed ? s->landing.obj : s->slots.obj, at, stride, s->run.size));
}

/* The `Coded` in this body, or None if it is malformed. */
static PyObject *read_coded(const Splitter *s, const uint8_t *header, const uint8_t *body, Py_ssize_t size) {
    int count = size >= 3 ? body[0] : 0, offsets[MAX_COMBINED] = {0};
    uint64_t first = get(header + INDEX_AT);
    if (count < 2 || count > MAX_COMBINED || size < 2 * count + 1 || first >> 63) return Py_NewRef(Py_None);
    for (int n = 1; n < count; n++) {
        if ((offsets[n] = body[2 * n + 1] << 8 | body[2 * n + 2]) >= MAX_WINDOW) return Py_NewRef(Py_None);
        for (int other = 0; other < n; other++)
            if (offsets[other] == offsets[n]) return Py_NewRef(Py_None);
    }
    PyObject *indices = PyList_New(0);
    for (int n = 0; indices && n < count; n++)
        if (append(indices, PyLong_FromUnsignedLongLong(first + offsets[n]))) Py_CLEAR(indices);
    PyObject *payload = PyBytes_FromStringAndSize((const char *)body + 2 * count + 1, size - 2 * count - 1);
    PyObject *fields = Py_BuildValue("((KNiN))", (unsigned long long)get(header + SERIAL_AT), indices, body[1] << 8 | body[2], payload);
    return new_named_tuple(s->coded, fields);
}

/* Returns 1 if it is forged, and -1 on an error. */
static int unseal(const Splitter *s, const uint8_t *header, Py_ssize_t size, uint8_t *to) {
    if (!apply(s->decrypt, header, header + HEADER, size + TAG, to, size)) return 0;
    if (!PyErr_ExceptionMatches(s->invalid)) return -1;
    PyErr_Clear();
    return 1;
}

/* Of a datagram whose CRC is right. It is not opened in place, since Python must see a malformed one as it came. */
static PyObject *open_coded(const Splitter *s, const uint8_t *header, Py_ssize_t size) {
    if (s->decrypt == Py_None) return read_coded(s, header, header + HEADER, size);
    uint8_t *body = PyMem_Malloc(size);
    if (!body) return PyErr_NoMemory();
    int status = unseal(s, header, size, body);
    PyObject *coded = status < 0 ? NULL : status ? Py_NewRef(Py_None) : read_coded(s, header, body, size);
    PyMem_Free(body);
    return coded;
}

static int split_one(Splitter *s, Py_ssize_t n, Py_ssize_t size) {
    uint8_t *datagram = (uint8_t *)s->slots.buf + n * s->stride, *body = datagram + HEADER;
    const uint8_t *model = s->model.buf, *landed = n < s->landed ? (uint8_t *)s->landing.buf + n * s->landed_size : NULL;
    Py_ssize_t tag = s->decrypt == Py_None ? 0 : TAG, payload = size - HEADER - tag - CRC;
    if (size > s->stride || (landed && (tag || payload != s->landed_size))) return fail("a datagram's size is wrong");
    int is_ours = payload > 0 && !memcmp(datagram, model, KIND_AT) && datagram[SERIAL_AT] < 0x80 &&
                  !memcmp(datagram + TRANSFER_AT, model + TRANSFER_AT, 8);
    if (is_ours && !landed && datagram[KIND_AT] == model[KIND_AT] - KIND_DATA + KIND_CODED &&
        checksum(0, datagram, size) == RESIDUE) {
        PyObject *coded = end_run(s) ? NULL : open_coded(s, datagram, payload);
        if (coded != Py_None) return append(s->items, coded);
        Py_DECREF(coded);
    }
    int is_sound = is_ours && datagram[KIND_AT] == model[KIND_AT];
    if (is_sound && landed)
        is_sound = checksum(checksum(checksum(0, datagram, HEADER), landed, payload), body + payload, CRC) == RESIDUE;
    else if (is_sound)
        is_sound = checksum(0, datagram, size) == RESIDUE;
    if (is_sound && tag) {
        int status = unseal(s, datagram, payload, body);
        if (status < 0) return -1;
        is_sound = !status;
    }
    if (!is_sound) {
        if (landed) memmove(body, landed, payload);
        return end_run(s) ? -1 : append(s->items, PyBytes_FromStringAndSize((char *)datagram, size));
    }
    uint64_t serial = get(datagram + SERIAL_AT), index = get(datagram + INDEX_AT);
    int follows = serial == s->run.serial + s->run.count && index == s->run.index + s->run.count && index;
    if ((!follows || payload != s->run.size || n == s->landed) && end_run(s)) return -1;
    if (!s->run.count++) s->run.serial = serial, s->run.index = index, s->run.first = n, s->run.size = payload;
    return 0;
}

static int split_all(Splitter *s) {
    Py_ssize_t count = s->sizes.len / 2;
    if (s->model.len != HEADER) return fail("the model is no header");
    if (s->stride < 1 || s->stride > LARGEST || count > s->slots.len / s->stride) return fail("the slots are too few");
    if (s->landed_size < 0 || s->landed_size > LARGEST) return fail("the landing's packets are too long");
    s->landed = s->landed_size ? s->landing.len / s->landed_size : 0;
    for (Py_ssize_t n = 0; n < count; n++) {
        uint16_t size;
        memcpy(&size, (char *)s->sizes.buf + 2 * n, 2);
        if (split_one(s, n, size)) return -1;
    }
    return end_run(s);
}

static PyObject *split(PyObject *module, PyObject *args) {
    Splitter s = {0};
    if (!PyArg_ParseTuple(args, "y*OOO!(w*ny*y*n)", &s.model, &s.decrypt, &s.invalid, &PyType_Type, &s.coded, &s.slots,
                          &s.stride, &s.sizes, &s.landing, &s.landed_size))
        return NULL;
    if ((s.items = PyList_New(0)) && split_all(&s)) Py_CLEAR(s.items);
    PyBuffer_Release(&s.model), PyBuffer_Release(&s.slots), PyBuffer_Release(&s.sizes), PyBuffer_Release(&s.landing);
    return s.items;
}

static PyObject *crc32(PyObject *module, PyObject *args) {
    Py_buffer data;
    unsigned int crc = 0;
    if (!PyArg_ParseTuple(args, "y*|I", &data, &crc)) return NULL;
    crc = checksum(crc, data.buf, data.len);
    PyBuffer_Release(&data);
    return PyLong_FromUnsignedLong(crc);
}

static PyMethodDef methods[] = {
    {"frame", frame, METH_VARARGS, NULL},
    {"split", split, METH_VARARGS, NULL},
    {"store", store, METH_VARARGS, NULL},
    {"combine", combine, METH_VARARGS, NULL},
    {"crc32", crc32, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_frames", .m_methods = methods};

PyMODINIT_FUNC PyInit__frames(void) {
    set_up_crc32();
    return PyModuleDef_Init(&definition);
}
