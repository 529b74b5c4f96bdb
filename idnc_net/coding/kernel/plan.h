/* Many repairs from one look at the matrix. twin_plan.py explains the search, which this does over sparse lists. */
#pragma once

#include "matrix.h"

#define MAX_NEED (1 << 20)
#define BLOCK 16

typedef struct {
    int receivers, columns;        /* only the packets that somebody wants are columns */
    int *packet;                   /* of each column */
    int *row_start, *row_size;     /* each receiver's wanted columns, in `row_items` */
    int *column_start, *column_size; /* each column's receivers, in `column_items` */
    int *row_items, *column_items;
    int *unknown, *served;         /* for each receiver, of the XOR being built: how many it lacks, and which last */
    int64_t *priority, *gain;
    int64_t *ceiling;              /* for each block of columns: no gain in it is higher */
} Plan;

static int index_cells(Plan *p, const Matrix *m, Pool *pool) {
    int *column_of = take_zeroed(pool, m->packets, sizeof(int)), cells = 0;
    if (!column_of) return -1;
    for (int w = 0; w < m->receivers * m->words; w++)
        for (word rest = m->wants[w]; rest; rest &= rest - 1, cells++) column_of[w % m->words * 64 + lowest_bit(rest)]++;
    *p = (Plan){.receivers = m->receivers};
    int **by_column[] = {&p->packet, &p->column_start, &p->column_size};
    int **by_receiver[] = {&p->row_start, &p->row_size, &p->unknown, &p->served};
    for (int k = 0; k < 3; k++) *by_column[k] = take_zeroed(pool, m->packets, sizeof(int));
    for (int k = 0; k < 4; k++) *by_receiver[k] = take_zeroed(pool, m->receivers, sizeof(int));
    p->row_items = take(pool, cells, sizeof(int)), p->column_items = take(pool, cells, sizeof(int));
    p->priority = take(pool, m->receivers, sizeof(int64_t)), p->gain = take(pool, m->packets, sizeof(int64_t));
    p->ceiling = take(pool, m->packets / BLOCK + 1, sizeof(int64_t));
    if (pool->failed) return -1;
    for (int j = 0, at = 0; j < m->packets; j++) {
        if (!column_of[j]) continue;
        p->packet[p->columns] = j, p->column_start[p->columns] = at;
        at += column_of[j];
        column_of[j] = p->columns++;
    }
    for (int i = 0, at = 0; i < m->receivers; at += p->row_size[i++]) {
        p->row_start[i] = at;
        for (int w = 0; w < m->words; w++)
            for (word rest = m->wants[i * m->words + w]; rest; rest &= rest - 1) {
                int column = column_of[w * 64 + lowest_bit(rest)];
                p->row_items[at + p->row_size[i]++] = column;
                p->column_items[p->column_start[column] + p->column_size[column]++] = i;
            }
    }
    return 0;
}

static void add_to_gains(Plan *p, int receiver, int64_t amount) {
    const int *columns = p->row_items + p->row_start[receiver];
    for (int k = 0; k < p->row_size[receiver]; k++) p->gain[columns[k]] += amount;
}

/* A receiver that lacks two packets of the XOR can lose nothing more, so the gains of its columns rise again. */
static void give_up(Plan *p, int receiver) {
    const int *columns = p->row_items + p->row_start[receiver];
    add_to_gains(p, receiver, p->priority[receiver]);
    for (int k = 0; k < p->row_size[receiver]; k++) p->ceiling[columns[k] / BLOCK] = INT64_MAX;
}

/* The first column with the greatest gain, or -1 if none has any. */
static int best_column(Plan *p, int oldest) {
    int64_t best = 0;
    int column = -1;
    for (int block = oldest / BLOCK; block * BLOCK < p->columns; block++) {
        if (p->ceiling[block] <= best) continue;
        int first = block * BLOCK, end = first + BLOCK < p->columns ? first + BLOCK : p->columns;
        int64_t most = 0;
        for (int c = first; c < end; c++) most = p->gain[c] > most ? p->gain[c] : most;
        if ((p->ceiling[block] = most) <= best) continue;
        for (best = most, column = first; p->gain[column] != most;) column++;
    }
    return column;
}

static void strike(int *items, int *size, int item) {
    int k = 0;
    while (items[k] != item) k++;
    items[k] = items[--*size];
}

/* Builds one XOR on this column, and takes what it serves out of the matrix. Returns the number of its packets. */
static int next_xor(Plan *p, Matrix *m, int column, int longest, int *packets) {
    int count = 0, oldest = column;
    memset(p->gain, 0, p->columns * sizeof *p->gain), memset(p->unknown, 0, p->receivers * sizeof *p->unknown);
    for (int i = 0; i < p->receivers; i++) {
        double need = 16.0 * p->row_size[i] / (1 - m->numbers[i]);
        int64_t whole = need < MAX_NEED ? (int64_t)need : MAX_NEED;
        add_to_gains(p, i, p->priority[i] = whole * whole);
    }
    for (int block = 0; block * BLOCK < p->columns; block++) p->ceiling[block] = INT64_MAX;
    while (column >= 0) {
        packets[count++] = p->packet[column];
        for (int k = 0; k < p->column_size[column]; k++) {
            int i = p->column_items[p->column_start[column] + k];
            if (++p->unknown[i] == 1) add_to_gains(p, i, -2 * p->priority[i]);
            if (p->unknown[i] == 2) give_up(p, i);
            p->served[i] = column;
        }
        p->gain[column] = INT64_MIN / 2;
        column = count < longest ? best_column(p, oldest) : -1;
    }
    for (int i = 0; i < p->receivers; i++) {
        if (p->unknown[i] != 1) continue;
        int served = p->served[i], packet = p->packet[served];
        strike(p->row_items + p->row_start[i], &p->row_size[i], served);
        strike(p->column_items + p->column_start[served], &p->column_size[served], i);
        m->wants[i * m->words + (packet >> 6)] ^= (word)1 << (packet & 63);
    }
    return count;
}

static PyObject *rows_as_ints(const Matrix *m, Pool *pool) {
    unsigned char *bytes = take(pool, m->words, sizeof(word));
    PyObject *rows = bytes ? PyList_New(m->receivers) : NULL;
    for (int i = 0; rows && i < m->receivers; i++) {
        for (int b = 0; b < 8 * m->words; b++) bytes[b] = (unsigned char)(m->wants[i * m->words + b / 8] >> b % 8 * 8);
        PyObject *packed = PyBytes_FromStringAndSize((char *)bytes, 8 * m->words);
        PyObject *row = packed ? PyObject_CallFunctionObjArgs(from_bytes, packed, little, NULL) : NULL;
        Py_XDECREF(packed);
        if (!row || PyList_SetItem(rows, i, row)) Py_CLEAR(rows);
    }
    return rows;
}

/* From the arguments (packets, wants, has, erasure, ripe, most, longest). */
static PyObject *search_plan(PyObject *const *args) {
    Pool pool = {0};
    Matrix m;
    Plan p;
    long limits[3];
    for (int k = 0; k < 3; k++)
        if ((limits[k] = PyLong_AsLong(args[4 + k])) == -1 && PyErr_Occurred()) return NULL;
    long ripe = limits[0], most = limits[1], longest = limits[2];
    if (longest < 1 || longest > MAX_SIDE) return PyErr_Format(PyExc_ValueError, "an XOR's length is out of range");
    int *packets = take(&pool, longest, sizeof(int));
    PyObject *xors = packets && !read_matrix(&m, &pool, args, 1) && !index_cells(&p, &m, &pool) ? PyList_New(0) : NULL;
    for (int oldest = 0; xors && PyList_Size(xors) < most;) {
        while (oldest < p.columns && !p.column_size[oldest]) oldest++;
        if (oldest == p.columns || p.packet[oldest] >= ripe) break;
        PyObject *chosen = list_of(packets, next_xor(&p, &m, oldest, (int)longest, packets));
        if (!chosen || PyList_Append(xors, chosen)) Py_CLEAR(xors);
        Py_XDECREF(chosen);
    }
    PyObject *result = xors ? Py_BuildValue("NN", xors, rows_as_ints(&m, &pool)) : NULL;
    release(&pool);
    return result;
}
