// A stream runs plans one after another over its own links.
// src/worker/collectives/plans/plan.ts defines and writes plans.
#pragma once
#include <stdatomic.h>

#include "link.h"
#include "pin.h"

enum { INPUT, OUTPUT, SCRATCH, BUFFER_COUNT };
enum { WITH_HEADER = 1, REDUCE = 2, DIVIDE = 4, CLEAR = 8, UNCACHED = 16 };
enum { HEADER_BYTES = 32, SCRATCH_BYTES = 1 << 20 };

typedef struct {
  double buffer, offset;
} Place;

typedef struct {
  double peer, flags, after, bytes;
  Place source, target;
} Transfer;

typedef struct {
  char header[HEADER_BYTES];
  double type, op, divisor, send_count, receive_count;
  Transfer steps[];  // the sends, then the receives
} Plan;

typedef struct {
  size_t steps;  // that are finished
  size_t bytes;  // of the current step, its header included
} Cursor;

// JavaScript keeps the plan and the arrays alive until the call is complete or the stream is closed.
typedef struct Call {
  const Plan *plan;
  char *buffers[BUFFER_COUNT];
  size_t sizes[BUFFER_COUNT];
  Pin *pins[2];  // of the input and the output; the stream releases them
  struct Call *next;
} Call;

enum { NO_FAULT, LINK_LOST, MISMATCH, BAD_PLAN };

// Lives in an Int32Array that JavaScript reads; see src/worker/collectives/executors/executor.ts.
typedef struct {
  atomic_uint completed, waited_microseconds, fault, fault_peer;
  char their_header[HEADER_BYTES];
} Status;

typedef struct Stream {
  Status *status;
  Link **links;  // by peer; a missing one is waited for
  size_t link_count;
  char *scratch;
  Call *first, *last;
  Cursor sent, received;
  uint64_t waiting_since;
  struct Stream *next;
} Stream;

typedef enum { STUCK, MOVED, FINISHED } Progress;

uint64_t now_ns(void);

Stream *stream_open(Status *status, size_t link_count);
void stream_close(Stream *stream);
bool stream_add(Stream *stream, Call call);
bool stream_has_work(const Stream *stream);
// Does a bounded amount of work. FINISHED means that a call completed or that the stream met a fault.
Progress stream_advance(Stream *stream);
// Writes the one or two things that a stuck stream waits for, and returns how many.
size_t stream_listen(Stream *stream, struct pollfd *waits);
void stream_stop_listening(Stream *stream);
