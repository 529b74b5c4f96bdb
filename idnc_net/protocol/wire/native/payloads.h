/* Packets of one size in one buffer, as buffers.py describes them. */
#pragma once

#define LARGEST 65535 /* of any count, size or stride, so that no product overflows */

typedef struct {
    Py_buffer buffer;
    Py_ssize_t at, stride, size;
} Payloads;

static int fail(const char *message) {
    PyErr_SetString(PyExc_ValueError, message);
    return -1;
}

static int check(const Payloads *p, Py_ssize_t count) {
    int is_sane = count >= 1 && count <= LARGEST && p->size >= 0 && p->size <= p->stride && p->stride <= LARGEST;
    if (is_sane && p->at >= 0 && p->at <= p->buffer.len &&
        (int64_t)(count - 1) * p->stride + p->size <= p->buffer.len - p->at)
        return 0;
    return fail("the payloads do not lie within their buffer");
}

static uint8_t *nth(const Payloads *p, Py_ssize_t n) { return (uint8_t *)p->buffer.buf + p->at + n * p->stride; }
