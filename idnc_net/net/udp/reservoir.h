/* Datagrams that one thread has taken out of a socket, until another asks for them. reservoir.py says why.
 *
 * The memory holds a `Reservoir`, and then records, each a `Record` and its datagram. A record that might not fit
 * before the memory's end lies at its start. One thread adds and one takes, so no lock is needed. */
#pragma once

#include <netinet/in.h>
#include <poll.h>
#include <sched.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

/* What the option that batched.py sets delivers. With a 64-bit time_t on a 32-bit system, it is no `timespec`. */
struct stamp {
    long seconds, nanoseconds;
};

/* What comes with a datagram. */
typedef struct {
    struct sockaddr_in6 source;
    unsigned size;
    size_t control_bytes;
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(struct stamp))];
} Record;

enum { HAUL = 64, LONGEST = 9024, RECORD_ROOM = sizeof(Record) + LONGEST };
/* While the taker is behind by so much, a nap delays nothing, and saves a wake-up for each datagram. */
enum { BEHIND_BYTES = 16 * 1500, NAP_NS = 250000 };

typedef struct {
    _Alignas(64) atomic_size_t added_at;
    _Alignas(64) atomic_size_t taken_at;
    Record incoming[HAUL];
    char bodies[HAUL][LONGEST];
    _Alignas(64) char records[];
} Reservoir;

static size_t record_after(size_t at, unsigned size, size_t capacity) {
    at += sizeof(Record) + ((size + 7) & ~7u);
    return at + RECORD_ROOM <= capacity ? at : 0;
}

static size_t filled_bytes(Reservoir *r, size_t capacity) {
    return (atomic_load(&r->added_at) + capacity - atomic_load(&r->taken_at)) % capacity;
}

static int haul(int fd, Reservoir *r, size_t capacity) {
    struct mmsghdr messages[HAUL];
    struct iovec parts[HAUL];
    if (filled_bytes(r, capacity) + (HAUL + 2) * RECORD_ROOM > capacity) return 0;
    for (int n = 0; n < HAUL; n++) {
        Record *record = &r->incoming[n];
        parts[n] = (struct iovec){r->bodies[n], LONGEST};
        messages[n].msg_hdr = (struct msghdr){
            .msg_name = &record->source,
            .msg_namelen = sizeof record->source,
            .msg_iov = &parts[n],
            .msg_iovlen = 1,
            .msg_control = record->control,
            .msg_controllen = sizeof record->control,
        };
    }
    int count = recvmmsg(fd, messages, HAUL, MSG_DONTWAIT, NULL);
    size_t at = atomic_load(&r->added_at);
    for (int n = 0; n < count; n++) {
        Record *record = &r->incoming[n];
        record->size = messages[n].msg_len, record->control_bytes = messages[n].msg_hdr.msg_controllen;
        memcpy(r->records + at, record, sizeof *record);
        memcpy(r->records + at + sizeof *record, r->bodies[n], record->size);
        at = record_after(at, record->size, capacity);
    }
    atomic_store(&r->added_at, at);
    return count;
}

/* From Linux 6.12 on, a thread that asks for short time slices runs as soon as it wakes. That needs no privilege. */
static void ask_for_short_slices(void) {
    struct {
        uint32_t size, policy;
        uint64_t flags;
        int32_t nice;
        uint32_t priority;
        uint64_t runtime_ns, deadline_ns, period_ns;
    } wish;
    if (syscall(SYS_sched_getattr, 0, &wish, sizeof wish, 0) || wish.policy != SCHED_OTHER) return;
    wish.runtime_ns = 300000;
    syscall(SYS_sched_setattr, 0, &wish, 0);
}

static void keep_draining(int fd, Reservoir *r, size_t capacity, int filled_fd, int stop_fd) {
    struct pollfd watched[] = {{fd, POLLIN, 0}, {stop_fd, POLLIN, 0}};
    ask_for_short_slices();
    while (poll(watched, 2, -1) < 0 || !(watched[1].revents || watched[0].revents & POLLNVAL)) {
        int count = haul(fd, r, capacity);
        if (count > 0 && write(filled_fd, &(uint64_t){1}, 8) < 0) return;
        if (count < HAUL && filled_bytes(r, capacity) > BEHIND_BYTES) nanosleep(&(struct timespec){0, NAP_NS}, NULL);
    }
}

/* Does what `recvmmsg` would, for messages that have room for any source and stamp. */
static int take(Reservoir *r, size_t capacity, struct mmsghdr *messages, int most) {
    size_t at = atomic_load(&r->taken_at), end = atomic_load(&r->added_at);
    int count = 0;
    for (; count < most && at != end; count++) {
        struct msghdr *message = &messages[count].msg_hdr;
        const Record *record = (const Record *)(r->records + at);
        size_t copied = 0;
        for (struct iovec *part = message->msg_iov; part < message->msg_iov + message->msg_iovlen; part++) {
            size_t length = Py_MIN(part->iov_len, record->size - copied);
            memcpy(part->iov_base, (const char *)(record + 1) + copied, length);
            copied += length;
        }
        memcpy(message->msg_name, &record->source, sizeof record->source);
        memcpy(message->msg_control, record->control, sizeof record->control);
        message->msg_controllen = record->control_bytes, messages[count].msg_len = copied;
        at = record_after(at, record->size, capacity);
    }
    atomic_store(&r->taken_at, at);
    return count;
}
