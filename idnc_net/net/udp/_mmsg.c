/* recvmmsg(2), which the socket module lacks. `_mmsg.pyi` describes it, and batched.py holds the Python twin. */
#include <Python.h>

#include <errno.h>
#include <netinet/in.h>
#include <string.h>
#include <sys/socket.h>

#include "../../protocol/wire/native/layout.h"
#include "../../protocol/wire/native/tuples.h"
#include "reservoir.h"

#define MOST 1024
/* Setting up a slot costs time, and a quiet stream brings a datagram or two. So slots are offered in steps. */
#define FIRST_STEP 8
#define STEP 128

struct batch {
    Py_buffer slots, sizes, landing, reservoir;
    PyObject *address_of, *type;
    Py_ssize_t stride, payload, aimed;
    unsigned long long index;
    struct mmsghdr messages[MOST];
    struct iovec parts[MOST][3];
    struct sockaddr_in6 sources[MOST];
    _Alignas(struct cmsghdr) char stamps[MOST][CMSG_SPACE(sizeof(struct stamp))];
};

static uint8_t *slot(const struct batch *b, int n) { return (uint8_t *)b->slots.buf + n * b->stride; }

static int fill(int fd, struct batch *b, int from, int to) {
    for (int n = from; n < to; n++) {
        struct iovec *parts = b->parts[n];
        parts[0] = (struct iovec){slot(b, n), n < b->aimed ? HEADER : b->stride};
        if (n < b->aimed) {
            parts[1] = (struct iovec){(uint8_t *)b->landing.buf + n * b->payload, b->payload};
            parts[2] = (struct iovec){slot(b, n) + HEADER + b->payload, b->stride - HEADER - b->payload};
        }
        b->messages[n].msg_hdr = (struct msghdr){
            .msg_name = &b->sources[n],
            .msg_namelen = sizeof b->sources[n],
            .msg_iov = parts,
            .msg_iovlen = n < b->aimed ? 3 : 1,
            .msg_control = b->stamps[n],
            .msg_controllen = sizeof b->stamps[n],
        };
    }
    if (b->reservoir.len) return take(b->reservoir.buf, b->reservoir.len - sizeof(Reservoir), b->messages + from, to - from);
    return recvmmsg(fd, b->messages + from, to - from, MSG_DONTWAIT, NULL);
}

static size_t source_bytes(const struct batch *b, int n) {
    return b->sources[n].sin6_family == AF_INET6 ? sizeof b->sources[n] : sizeof(struct sockaddr_in);
}

static int same_source(const struct batch *b, int n, int other) {
    return !memcmp(&b->sources[n], &b->sources[other], source_bytes(b, n));
}

/* Counts the leading datagrams that are the packets expected, and makes every other one whole in its own slot. */
static int settle(struct batch *b, int count) {
    int landed = 0;
    for (int n = 0; n < count; n++) {
        uint16_t size = (uint16_t)b->messages[n].msg_len;
        memcpy((char *)b->sizes.buf + 2 * n, &size, 2);
        if (n >= b->aimed || size <= HEADER) continue;
        if (n == landed && size == HEADER + b->payload + CRC && slot(b, n)[KIND_AT] == KIND_DATA &&
            get(slot(b, n) + INDEX_AT) == b->index + n && same_source(b, 0, n))
            landed++;
        else
            memmove(slot(b, n) + HEADER, b->parts[n][1].iov_base, Py_MIN(b->payload, size - HEADER));
    }
    return landed;
}

static double seconds_by(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return now.tv_sec + now.tv_nsec / 1e9;
}

static double arrival(const struct msghdr *message) {
    const struct cmsghdr *control = CMSG_FIRSTHDR(message);
    struct stamp stamp = {0};
    if (control && control->cmsg_level == SOL_SOCKET && control->cmsg_len == CMSG_LEN(sizeof stamp))
        memcpy(&stamp, CMSG_DATA(control), sizeof stamp);
    double age_s = seconds_by(CLOCK_REALTIME) - stamp.seconds - stamp.nanoseconds / 1e9;
    return seconds_by(CLOCK_MONOTONIC) - (age_s >= 0 && age_s < 2 ? age_s : 0);
}

static PyObject *batch_of(const struct batch *b, int first, int end, int landed) {
    PyObject *slots = first ? PySequence_GetSlice(b->slots.obj, first * b->stride, b->slots.len) : Py_NewRef(b->slots.obj);
    PyObject *in_place = landed ? PySequence_GetSlice(b->landing.obj, 0, landed * b->payload) : PyBytes_FromString("");
    PyObject *fields = Py_BuildValue("((NnNNn))", slots, b->stride, PySequence_GetSlice(b->sizes.obj, first, end), in_place, b->payload);
    return new_named_tuple(b->type, fields);
}

static PyObject *group_by_source(const struct batch *b, int count, int landed) {
    PyObject *groups = PyList_New(0);
    for (int first = 0, end; groups && first < count; first = end, landed = 0) {
        for (end = first + 1; end < count && same_source(b, first, end);) end++;
        PyObject *source = PyBytes_FromStringAndSize((const char *)&b->sources[first], source_bytes(b, first));
        PyObject *address = source ? PyObject_CallFunctionObjArgs(b->address_of, source, NULL) : NULL;
        PyObject *group = address ? Py_BuildValue("NNd", address, batch_of(b, first, end, landed), arrival(&b->messages[end - 1].msg_hdr)) : NULL;
        if (!group || PyList_Append(groups, group)) Py_CLEAR(groups);
        Py_XDECREF(source);
        Py_XDECREF(group);
    }
    return groups;
}

static int is_reservoir(const Py_buffer *memory) {
    if ((size_t)memory->len >= sizeof(Reservoir) + 2 * HAUL * RECORD_ROOM && (uintptr_t)memory->buf % _Alignof(Reservoir) == 0) {
        Reservoir *r = memory->buf;
        size_t last = memory->len - sizeof *r - RECORD_ROOM;
        if (atomic_load(&r->added_at) <= last && atomic_load(&r->taken_at) <= last) return 1;
    }
    PyErr_SetString(PyExc_ValueError, "the memory is no reservoir");
    return 0;
}

static PyObject *receive_into(int fd, struct batch *b) {
    int count, error, landed;
    if (b->stride < HEADER + CRC || b->stride > 65535 || b->slots.len / b->stride < MOST || b->sizes.len < 2 * MOST)
        return PyErr_Format(PyExc_ValueError, "there must be %d slots, and as many sizes", MOST);
    if (b->payload < 0 || b->payload > b->stride - HEADER - CRC)
        return PyErr_Format(PyExc_ValueError, "the landing's packets do not fit the slots");
    if (b->reservoir.len && !is_reservoir(&b->reservoir)) return NULL;
    b->aimed = b->payload ? b->landing.len / b->payload : 0;
    Py_BEGIN_ALLOW_THREADS
    uint64_t signals;
    if (b->reservoir.len && read(fd, &signals, sizeof signals) < 0) signals = 0; /* first, so that none is missed */
    count = fill(fd, b, 0, FIRST_STEP);
    error = errno;
    for (int offered = FIRST_STEP; count == offered && offered < MOST;) {
        offered = Py_MIN(MOST, offered + STEP);
        int more = fill(fd, b, count, offered);
        if (more > 0) count += more;
    }
    landed = settle(b, count);
    Py_END_ALLOW_THREADS
    errno = error;
    if (count < 0 && error != EAGAIN && error != EINTR) return PyErr_SetFromErrno(PyExc_OSError);
    return Py_BuildValue("Ni", group_by_source(b, count, landed), Py_MAX(0, count));
}

static PyObject *receive(PyObject *module, PyObject *args) {
    int fd;
    PyObject *result = NULL;
    struct batch *b = PyMem_Malloc(sizeof *b); /* too large for the stack of a thread under musl */
    if (!b) return PyErr_NoMemory();
    if (PyArg_ParseTuple(args, "iw*w*nw*OO!(w*nK)", &fd, &b->reservoir, &b->slots, &b->stride, &b->sizes, &b->address_of,
                         &PyType_Type, &b->type, &b->landing, &b->payload, &b->index)) {
        result = receive_into(fd, b);
        PyBuffer_Release(&b->reservoir), PyBuffer_Release(&b->slots), PyBuffer_Release(&b->sizes);
        PyBuffer_Release(&b->landing);
    }
    PyMem_Free(b);
    return result;
}

static PyObject *drain(PyObject *module, PyObject *args) {
    int fd, filled_fd, stop_fd;
    Py_buffer memory;
    if (!PyArg_ParseTuple(args, "iw*ii", &fd, &memory, &filled_fd, &stop_fd)) return NULL;
    int is_sound = is_reservoir(&memory);
    Py_BEGIN_ALLOW_THREADS
    if (is_sound) keep_draining(fd, memory.buf, memory.len - sizeof(Reservoir), filled_fd, stop_fd);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&memory);
    return is_sound ? Py_NewRef(Py_None) : NULL;
}

static PyMethodDef methods[] = {
    {"drain", drain, METH_VARARGS, NULL},
    {"receive", receive, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_mmsg", .m_methods = methods};

PyMODINIT_FUNC PyInit__mmsg(void) { return PyModuleDef_Init(&definition); }
