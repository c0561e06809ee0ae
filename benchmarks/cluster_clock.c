/* A simulated cluster: preload this library, and each rank gets a clock that runs as if it had a core of its own.
 *
 * A rank's clock advances by its CPU time outside MPI. A receive moves it on to the send's time plus the latency and
 * bytes / bandwidth, and a collective to the latest rank's time plus log2(ranks) latencies. Time spent polling is free.
 * It is for MPICH 4 or later, on one machine, with one thread a rank. docs/performance.md says how far to trust it.
 */
#define _GNU_SOURCE
#include <fcntl.h>
#include <math.h>
#include <mpi.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

enum { RING = 64, SLOTS = 1 << 16 };
enum Kind { NONE, RECEIVE, KEPT_RECEIVE, KEPT_SEND, COLLECTIVE };
typedef struct { long sent; struct { int tag, is_open; double arrival; } messages[RING]; } Channel;
typedef struct { enum Kind kind; int peer, tag, is_active; double bytes, mine, latest; MPI_Comm comm; MPI_Request twin; } Pending;

static struct { double now, busy, messages, bytes, collectives, unmatched; } my;
static double latency = 2e-6, bandwidth = 2e9, overhead = 2e-7, left_at, tick;
static int me, ranks, is_polling, world_key;
static Channel *channels;
static Pending pending[SLOTS];

static double cpu(void) { struct timespec t; clock_gettime(CLOCK_THREAD_CPUTIME_ID, &t); return t.tv_sec + 1e-9 * t.tv_nsec; }
static void enter(int is_poll) {
  double spent = fmax(cpu() - left_at - tick, 0);
  if (!(is_poll && is_polling)) my.now += spent, my.busy += spent;
  is_polling = 0;
}
static int leave(int code) { left_at = cpu(); return code; }
static int leave_poll(int code, int is_done) { if (!is_done) sched_yield(), is_polling = 1; return leave(code); }
static void patiently(MPI_Request *request, MPI_Status *status) { for (int done; PMPI_Test(request, &done, status), !done;) sched_yield(); }
static double size_of(MPI_Count count, MPI_Datatype type) { int size = 0; if (count) PMPI_Type_size(type, &size); return (double)count * size; }

/* The clock, the CPU time, and the messages, bytes, collectives and unmatched receives so far. */
void cluster_clock(double *six) { enter(0); memcpy(six, &my, sizeof my); leave(0); }

static int forget(MPI_Comm comm, int key, void *table, void *state) { free(table); return MPI_SUCCESS; }
static int in_world(MPI_Comm comm, int rank) {
  int *table, found, size;
  if (rank < 0) return rank;
  PMPI_Comm_get_attr(comm, world_key, &table, &found);
  if (!found) {
    MPI_Group group, world;
    PMPI_Comm_size(comm, &size), PMPI_Comm_group(comm, &group), PMPI_Comm_group(MPI_COMM_WORLD, &world);
    table = malloc(size * sizeof *table);
    for (int k = 0; k < size; k++) PMPI_Group_translate_ranks(group, 1, &k, world, table + k);
    PMPI_Comm_set_attr(comm, world_key, table), PMPI_Group_free(&group), PMPI_Group_free(&world);
  }
  return table[rank];
}

static void sent(int peer, int tag, double bytes) {
  if (peer < 0) return;
  Channel *channel = channels + (long)me * ranks + peer;
  int k = channel->sent % RING;
  my.now += overhead + bytes / bandwidth, my.messages++, my.bytes += bytes;
  channel->messages[k].tag = tag, channel->messages[k].arrival = my.now + latency, channel->messages[k].is_open = 1;
  __atomic_add_fetch(&channel->sent, 1, __ATOMIC_RELEASE);
}
static void received(int peer, int tag) {
  if (peer < 0) return;
  Channel *channel = channels + (long)peer * ranks + me;
  long end = __atomic_load_n(&channel->sent, __ATOMIC_ACQUIRE);
  for (long k = end > RING ? end - RING : 0; k < end; k++)
    if (channel->messages[k % RING].is_open && channel->messages[k % RING].tag == tag) {
      channel->messages[k % RING].is_open = 0;
      my.now = fmax(my.now, channel->messages[k % RING].arrival) + overhead;
      return;
    }
  my.unmatched++;
}

/* MPICH numbers its requests from 0 in each of a few blocks. */
static Pending *slot(MPI_Request request) { unsigned n = request; return pending + ((n & 0x3fff) | (n >> 31 & n >> 30 & 1) << 15 | (n >> 31 & 1) << 14); }
static void expect(MPI_Request request, enum Kind kind, MPI_Comm comm, int peer, int tag, double bytes) {
  *slot(request) = (Pending){kind, in_world(comm, peer), tag, kind == RECEIVE, bytes, .comm = comm};
}
static void joined(MPI_Comm comm, Pending *p, double bytes) {
  *p = (Pending){COLLECTIVE, .is_active = 1, .comm = comm, .mine = my.now, .bytes = bytes};
  PMPI_Comm_size(comm, &p->peer);
  PMPI_Iallreduce(&p->mine, &p->latest, 1, MPI_DOUBLE, MPI_MAX, comm, &p->twin);
}
static void completed(Pending *p, const MPI_Status *status) {
  if (!p->is_active) return;
  if (p->kind == COLLECTIVE) {
    patiently(&p->twin, MPI_STATUS_IGNORE);
    my.now = fmax(my.now, p->latest + ceil(log2(p->peer)) * (latency + 2 * overhead + p->bytes / bandwidth));
    my.collectives += p->peer > 1;
  } else
    received(p->peer == MPI_ANY_SOURCE ? in_world(p->comm, status->MPI_SOURCE) : p->peer, status->MPI_TAG);
  p->is_active = 0;
  if (p->kind != KEPT_RECEIVE) p->kind = NONE;
}
static void together(MPI_Comm comm, double bytes) { Pending p; joined(comm, &p, bytes), completed(&p, NULL); }

static int started(int code) {
  const char *given;
  if ((given = getenv("CLUSTER_LATENCY"))) latency = atof(given);
  if ((given = getenv("CLUSTER_BANDWIDTH"))) bandwidth = atof(given);
  PMPI_Comm_rank(MPI_COMM_WORLD, &me), PMPI_Comm_size(MPI_COMM_WORLD, &ranks);
  PMPI_Comm_create_keyval(MPI_COMM_NULL_COPY_FN, forget, &world_key, NULL);
  char path[] = "/dev/shm/cluster-clock-XXXXXX";
  long size = sizeof(Channel) * ranks * ranks;
  int file = me == 0 ? mkstemp(path) : -1;
  PMPI_Bcast(path, sizeof path, MPI_CHAR, 0, MPI_COMM_WORLD);
  if (me != 0) file = open(path, O_RDWR);
  if (file < 0 || ftruncate(file, size)) PMPI_Abort(MPI_COMM_WORLD, 3);
  channels = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
  together(MPI_COMM_WORLD, 0);
  if (me == 0) unlink(path);
  tick = 1;
  for (int k = 0; k < 1000; k++) { double before = cpu(); tick = fmin(tick, cpu() - before); }
  return leave(code);
}
int MPI_Init(int *argc, char ***argv) { return started(PMPI_Init(argc, argv)); }
int MPI_Init_thread(int *argc, char ***argv, int wanted, int *got) { return started(PMPI_Init_thread(argc, argv, wanted, got)); }

#define MESSAGE(N) N count, MPI_Datatype type, int peer, int tag, MPI_Comm comm
#define PASS buffer, count, type, peer, tag, comm
#define NONBLOCKING_SEND(name, N) int MPI_##name(const void *buffer, MESSAGE(N), MPI_Request *request) { \
  enter(0), sent(in_world(comm, peer), tag, size_of(count, type)); \
  int code = PMPI_##name(PASS, request); *slot(*request) = (Pending){NONE}; return leave(code); }
#define POINT_TO_POINT(c, N) \
  NONBLOCKING_SEND(Isend##c, N) NONBLOCKING_SEND(Issend##c, N) NONBLOCKING_SEND(Irsend##c, N) \
  int MPI_Send##c(const void *buffer, MESSAGE(N)) { MPI_Request request; \
    enter(0), sent(in_world(comm, peer), tag, size_of(count, type)); \
    int code = PMPI_Isend##c(PASS, &request); patiently(&request, MPI_STATUS_IGNORE); return leave(code); } \
  int MPI_Send_init##c(const void *buffer, MESSAGE(N), MPI_Request *request) { enter(0); \
    int code = PMPI_Send_init##c(PASS, request); expect(*request, KEPT_SEND, comm, peer, tag, size_of(count, type)); return leave(code); } \
  int MPI_Recv_init##c(void *buffer, MESSAGE(N), MPI_Request *request) { enter(0); \
    int code = PMPI_Recv_init##c(PASS, request); expect(*request, KEPT_RECEIVE, comm, peer, tag, 0); return leave(code); } \
  int MPI_Irecv##c(void *buffer, MESSAGE(N), MPI_Request *request) { enter(0); \
    int code = PMPI_Irecv##c(PASS, request); expect(*request, RECEIVE, comm, peer, tag, 0); return leave(code); } \
  int MPI_Recv##c(void *buffer, MESSAGE(N), MPI_Status *status) { MPI_Request request; \
    MPI_Irecv##c(PASS, &request); return MPI_Wait(&request, status); } \
  int MPI_Mrecv##c(void *buffer, N count, MPI_Datatype type, MPI_Message *message, MPI_Status *status) { MPI_Request request; enter(0); \
    int code = PMPI_Imrecv##c(buffer, count, type, message, &request); patiently(&request, status); return leave(code); } \
  int MPI_Sendrecv##c(const void *out, N outs, MPI_Datatype out_type, int to, int out_tag, void *buffer, MESSAGE(N), MPI_Status *status) { \
    MPI_Request request; MPI_Irecv##c(PASS, &request), MPI_Send##c(out, outs, out_type, to, out_tag, comm); return MPI_Wait(&request, status); }
POINT_TO_POINT(, int) POINT_TO_POINT(_c, MPI_Count)

int MPI_Startall(int count, MPI_Request requests[]) {
  enter(0);
  for (int k = 0; k < count; k++) {
    Pending *p = slot(requests[k]);
    if (p->kind == KEPT_SEND) sent(p->peer, p->tag, p->bytes);
    p->is_active = p->kind == KEPT_RECEIVE;
  }
  return leave(PMPI_Startall(count, requests));
}
int MPI_Start(MPI_Request *request) { return MPI_Startall(1, request); }
int MPI_Request_free(MPI_Request *request) { *slot(*request) = (Pending){NONE}; return PMPI_Request_free(request); }

int MPI_Testall(int count, MPI_Request requests[], int *done, MPI_Status statuses[]) {
  MPI_Request before[count + 1];
  MPI_Status own[count + 1];
  enter(1), memcpy(before, requests, count * sizeof *before);
  int code = PMPI_Testall(count, requests, done, own);
  for (int k = 0; *done && k < count; k++) if (before[k] != MPI_REQUEST_NULL) completed(slot(before[k]), own + k);
  if (*done && statuses != MPI_STATUSES_IGNORE) memcpy(statuses, own, count * sizeof *own);
  return leave_poll(code, *done);
}
int MPI_Testany(int count, MPI_Request requests[], int *index, int *done, MPI_Status *status) {
  MPI_Request before[count + 1];
  MPI_Status own;
  enter(1), memcpy(before, requests, count * sizeof *before);
  int code = PMPI_Testany(count, requests, index, done, &own);
  if (*done && *index != MPI_UNDEFINED) completed(slot(before[*index]), &own);
  if (*done && status != MPI_STATUS_IGNORE) *status = own;
  return leave_poll(code, *done);
}
int MPI_Test(MPI_Request *request, int *done, MPI_Status *status) { int index; return MPI_Testany(1, request, &index, done, status); }
#define UNTIL_DONE(call) int code, done = 0; is_polling = 0; while (!done) code = call; return code;
int MPI_Wait(MPI_Request *request, MPI_Status *status) { UNTIL_DONE(MPI_Test(request, &done, status)) }
int MPI_Waitall(int count, MPI_Request requests[], MPI_Status statuses[]) { UNTIL_DONE(MPI_Testall(count, requests, &done, statuses)) }
int MPI_Waitany(int count, MPI_Request requests[], int *index, MPI_Status *status) { UNTIL_DONE(MPI_Testany(count, requests, index, &done, status)) }

int MPI_Iprobe(int peer, int tag, MPI_Comm comm, int *found, MPI_Status *status) {
  enter(1); int code = PMPI_Iprobe(peer, tag, comm, found, status); return leave_poll(code, *found);
}
int MPI_Probe(int peer, int tag, MPI_Comm comm, MPI_Status *status) { UNTIL_DONE(MPI_Iprobe(peer, tag, comm, &done, status)) }
int MPI_Mprobe(int peer, int tag, MPI_Comm comm, MPI_Message *message, MPI_Status *status) {
  MPI_Status own;
  enter(0);
  for (int found; PMPI_Improbe(peer, tag, comm, &found, message, &own), !found;) sched_yield();
  received(in_world(comm, own.MPI_SOURCE), own.MPI_TAG);
  if (status != MPI_STATUS_IGNORE) *status = own;
  return leave(MPI_SUCCESS);
}

/* Every collective is taken to synchronise, as an Allreduce does. */
#define LIST(...) __VA_ARGS__
#define COLLECTIVE(name, nonblocking, parameters, arguments, bytes) \
  int MPI_##nonblocking(LIST parameters MPI_Comm comm, MPI_Request *request) { enter(0); \
    int code = PMPI_##nonblocking(LIST arguments comm, request); \
    if ((unsigned)*request >> 31) joined(comm, slot(*request), bytes); /* else it is complete, and on one rank */ \
    return leave(code); } \
  int MPI_##name(LIST parameters MPI_Comm comm) { MPI_Request request; enter(0); \
    int code = PMPI_##nonblocking(LIST arguments comm, &request); \
    together(comm, bytes), patiently(&request, MPI_STATUS_IGNORE); return leave(code); }
#define REDUCTION(name, nonblocking, N) \
  COLLECTIVE(name, nonblocking, (const void *a, void *b, N n, MPI_Datatype t, MPI_Op op,), (a, b, n, t, op,), size_of(n, t))
#define OUT(N) const void *a, N m, MPI_Datatype s,
#define COLLECTIVES(c, N, D) \
  REDUCTION(Allreduce##c, Iallreduce##c, N) REDUCTION(Scan##c, Iscan##c, N) REDUCTION(Exscan##c, Iexscan##c, N) \
  REDUCTION(Reduce_scatter_block##c, Ireduce_scatter_block##c, N) \
  COLLECTIVE(Reduce##c, Ireduce##c, (const void *a, void *b, N n, MPI_Datatype t, MPI_Op op, int root,), (a, b, n, t, op, root,), size_of(n, t)) \
  COLLECTIVE(Bcast##c, Ibcast##c, (void *a, N n, MPI_Datatype t, int root,), (a, n, t, root,), size_of(n, t)) \
  COLLECTIVE(Allgather##c, Iallgather##c, (OUT(N) void *b, N n, MPI_Datatype t,), (a, m, s, b, n, t,), 0) \
  COLLECTIVE(Alltoall##c, Ialltoall##c, (OUT(N) void *b, N n, MPI_Datatype t,), (a, m, s, b, n, t,), 0) \
  COLLECTIVE(Gather##c, Igather##c, (OUT(N) void *b, N n, MPI_Datatype t, int root,), (a, m, s, b, n, t, root,), 0) \
  COLLECTIVE(Scatter##c, Iscatter##c, (OUT(N) void *b, N n, MPI_Datatype t, int root,), (a, m, s, b, n, t, root,), 0) \
  COLLECTIVE(Allgatherv##c, Iallgatherv##c, (OUT(N) void *b, const N *n, const D *d, MPI_Datatype t,), (a, m, s, b, n, d, t,), 0) \
  COLLECTIVE(Gatherv##c, Igatherv##c, (OUT(N) void *b, const N *n, const D *d, MPI_Datatype t, int root,), (a, m, s, b, n, d, t, root,), 0) \
  COLLECTIVE(Scatterv##c, Iscatterv##c, (const void *a, const N *m, const D *d, MPI_Datatype s, void *b, N n, MPI_Datatype t, int root,), \
             (a, m, d, s, b, n, t, root,), 0)
COLLECTIVES(, int, int) COLLECTIVES(_c, MPI_Count, MPI_Aint) COLLECTIVE(Barrier, Ibarrier, (), (), 0)

int MPI_Comm_dup(MPI_Comm comm, MPI_Comm *made) { enter(0), together(comm, 0); return leave(PMPI_Comm_dup(comm, made)); }
int MPI_Comm_split(MPI_Comm comm, int colour, int key, MPI_Comm *made) { enter(0), together(comm, 0); return leave(PMPI_Comm_split(comm, colour, key, made)); }
int MPI_Comm_split_type(MPI_Comm comm, int kind, int key, MPI_Info info, MPI_Comm *made) { enter(0), together(comm, 0); return leave(PMPI_Comm_split_type(comm, kind, key, info, made)); }
int MPI_Comm_create(MPI_Comm comm, MPI_Group group, MPI_Comm *made) { enter(0), together(comm, 0); return leave(PMPI_Comm_create(comm, group, made)); }
int MPI_Comm_create_group(MPI_Comm comm, MPI_Group group, int tag, MPI_Comm *made) {
  enter(0);
  int code = PMPI_Comm_create_group(comm, group, tag, made);
  if (*made != MPI_COMM_NULL) together(*made, 0);
  return leave(code);
}
