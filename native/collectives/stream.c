#include "stream.h"

#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "../uncached.h"
#include "reduce.h"

enum { COPY_PIECE_BYTES = 256 << 10 };

uint64_t now_ns(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec * 1000000000ull + time.tv_nsec;
}

Stream *stream_open(Status *status, size_t link_count) {
  Stream *stream = calloc(1, sizeof *stream);
  if (!stream) return NULL;
  *stream = (Stream){.status = status, .links = calloc(link_count, sizeof(Link *)), .scratch = malloc(SCRATCH_BYTES)};
  if (!stream->links || !stream->scratch) {
    stream_close(stream);
    return NULL;
  }
  stream->link_count = link_count;
  return stream;
}

static void drop_first_call(Stream *stream) {
  Call *call = stream->first;
  stream->first = call->next;
  stream->sent = stream->received = (Cursor){0};
  stream->waiting_since = 0;
  unpin(call->pins[INPUT]);
  unpin(call->pins[OUTPUT]);
  free(call);
}

void stream_close(Stream *stream) {
  while (stream->first) drop_first_call(stream);
  for (size_t peer = 0; peer < stream->link_count; peer++) {
    if (stream->links[peer]) link_close(stream->links[peer]);
  }
  free(stream->links);
  free(stream->scratch);
  free(stream);
}

bool stream_add(Stream *stream, Call call) {
  Call *added = malloc(sizeof call);
  if (!added) return false;
  *added = call;
  added->buffers[SCRATCH] = stream->scratch;
  added->sizes[SCRATCH] = SCRATCH_BYTES;
  *(stream->first ? &stream->last->next : &stream->first) = added;
  stream->last = added;
  return true;
}

bool stream_has_work(const Stream *stream) { return stream->first && stream->status->fault == NO_FAULT; }

static bool fail(Stream *stream, int fault, const Transfer *step) {
  stream->status->fault_peer = (int)step->peer;
  stream->status->fault = fault;
  return false;
}

static size_t header_bytes(const Transfer *step) { return (int)step->flags & WITH_HEADER ? HEADER_BYTES : 0; }
static Link *link_of(const Stream *stream, const Transfer *step) {
  return step->peer >= 0 && step->peer < stream->link_count ? stream->links[(size_t)step->peer] : NULL;
}
static char *address(const Stream *stream, Place place) {
  return stream->first->buffers[(int)place.buffer] + (size_t)place.offset;
}

static bool fits(const Stream *stream, const Transfer *step) {
  const size_t *sizes = stream->first->sizes;
  return step->peer < stream->link_count && step->source.offset + step->bytes <= sizes[(int)step->source.buffer] &&
         step->target.offset + step->bytes <= sizes[(int)step->target.buffer];
}

static const Transfer *ready_send(const Stream *stream) {
  const Plan *plan = stream->first->plan;
  if (stream->sent.steps == plan->send_count) return NULL;
  const Transfer *step = &plan->steps[stream->sent.steps];
  return step->after <= stream->received.steps ? step : NULL;
}

// Also gives how much of the step may be received. It may overwrite what is being sent, as far as that has gone out:
// waiting for the whole send would deadlock two ranks that swap more than their sockets hold.
static const Transfer *ready_receive(const Stream *stream, size_t *limit) {
  const Plan *plan = stream->first->plan;
  if (stream->received.steps == plan->receive_count) return NULL;
  const Transfer *step = &plan->steps[(size_t)plan->send_count + stream->received.steps];
  *limit = header_bytes(step) + (size_t)step->bytes;
  if (step->after <= stream->sent.steps) return step;
  const Transfer *send = &plan->steps[stream->sent.steps];
  bool is_swap = step->after == stream->sent.steps + 1 &&
                 address(stream, send->source) == address(stream, step->target) && send->bytes == step->bytes &&
                 header_bytes(send) == header_bytes(step);
  *limit = stream->sent.bytes & -(size_t)64;
  return is_swap && *limit > stream->received.bytes ? step : NULL;
}

static bool move_cursor(Cursor *cursor, const Transfer *step, size_t bytes) {
  cursor->bytes += bytes;
  if (cursor->bytes == header_bytes(step) + (size_t)step->bytes) *cursor = (Cursor){cursor->steps + 1, 0};
  return bytes > 0;
}

static bool advance_send(Stream *stream) {
  const Transfer *step = ready_send(stream);
  if (!step) return false;
  if (!fits(stream, step)) return fail(stream, BAD_PLAN, step);
  Link *link = link_of(stream, step);
  if (!link) return false;
  size_t head = header_bytes(step), done = stream->sent.bytes;
  size_t head_done = done < head ? done : head, body_done = done - head_done;
  size_t bytes = link_write(link, stream->first->plan->header + head_done, head - head_done,
                            address(stream, step->source) + body_done, (size_t)step->bytes - body_done);
  if (!bytes && link->closed) return fail(stream, LINK_LOST, step);
  return move_cursor(&stream->sent, step, bytes);
}

static size_t receive_header(Stream *stream, const Transfer *step, Link *link, size_t limit) {
  const char *header;
  if (link_peek(link, limit, &header) < HEADER_BYTES) {
    if (!stream->waiting_since) stream->waiting_since = now_ns();
    return 0;
  }
  if (stream->waiting_since) stream->status->waited_microseconds += (now_ns() - stream->waiting_since) / 1000;
  stream->waiting_since = 0;
  if (memcmp(header, stream->first->plan->header, HEADER_BYTES)) {
    memcpy(stream->status->their_header, header, HEADER_BYTES);
    return fail(stream, MISMATCH, step);
  }
  link_consume(link, HEADER_BYTES);
  return HEADER_BYTES;
}

static void reduce(const Stream *stream, const Transfer *step, char *target, const char *a, const char *b,
                   size_t bytes) {
  const Plan *plan = stream->first->plan;
  int op = plan->op == AVG && !((int)step->flags & DIVIDE) ? SUM : plan->op;
  reducer_for(plan->type)(op, target, a, b, bytes, plan->divisor);
}

// Does some of a step that has no peer, and returns how many bytes that was.
static size_t work_locally(Stream *stream, const Transfer *step, size_t done, size_t left) {
  char *target = address(stream, step->target) + done, *source = address(stream, step->source) + done;
  // Piece by piece, a copy to a later place in the same bytes would overwrite what it has yet to read.
  bool is_whole = left < COPY_PIECE_BYTES || (target >= source && target < source + left);
  size_t bytes = is_whole ? left : COPY_PIECE_BYTES;
  if ((int)step->flags & CLEAR) {
    memset(target, 0, bytes);
  } else if ((int)step->flags & REDUCE) {
    reduce(stream, step, target, target, source, bytes);
  } else if ((int)step->flags & UNCACHED && (target + bytes <= source || source + bytes <= target)) {
    copy_uncached(target, source, bytes);
  } else if (target != source) {
    memmove(target, source, bytes);
  }
  return bytes;
}

static size_t receive_body(Stream *stream, const Transfer *step, Link *link, size_t done, size_t wanted) {
  char *target = address(stream, step->target) + done;
  if (!((int)step->flags & REDUCE)) return link_read(link, target, wanted, (int)step->flags & UNCACHED);
  const char *incoming;
  size_t bytes = link_peek(link, wanted, &incoming) & -element_bytes[(int)stream->first->plan->type];
  if (!bytes) return 0;
  reduce(stream, step, target, address(stream, step->source) + done, incoming, bytes);
  link_consume(link, bytes);
  return bytes;
}

static bool advance_receive(Stream *stream) {
  size_t limit, done = stream->received.bytes;
  const Transfer *step = ready_receive(stream, &limit);
  if (!step) return false;
  if (!fits(stream, step)) return fail(stream, BAD_PLAN, step);
  if (step->peer < 0) return move_cursor(&stream->received, step, work_locally(stream, step, done, limit - done));
  Link *link = link_of(stream, step);
  if (!link) return false;
  size_t head = header_bytes(step);
  size_t bytes = done < head ? receive_header(stream, step, link, limit)
                             : receive_body(stream, step, link, done - head, limit - done);
  if (!bytes) return link->closed && stream_has_work(stream) && fail(stream, LINK_LOST, step);
  move_cursor(&stream->received, step, bytes);
  if (stream->received.bytes == 0) link_end_read(link);
  return true;
}

Progress stream_advance(Stream *stream) {
  if (!stream_has_work(stream)) return STUCK;
  bool moved = advance_send(stream);
  if (stream_has_work(stream)) moved |= advance_receive(stream);
  if (!stream_has_work(stream)) return FINISHED;
  const Plan *plan = stream->first->plan;
  if (stream->sent.steps < plan->send_count || stream->received.steps < plan->receive_count)
    return moved ? MOVED : STUCK;
  drop_first_call(stream);
  stream->status->completed++;
  return FINISHED;
}

size_t stream_listen(Stream *stream, struct pollfd *waits) {
  if (!stream_has_work(stream)) return 0;
  size_t count = 0, limit;
  const Transfer *send = ready_send(stream), *receive = ready_receive(stream, &limit);
  if (send && link_of(stream, send)) waits[count++] = link_listen(link_of(stream, send), true);
  if (receive && link_of(stream, receive)) waits[count++] = link_listen(link_of(stream, receive), false);
  return count;
}

void stream_stop_listening(Stream *stream) {
  for (size_t peer = 0; peer < stream->link_count; peer++) {
    if (stream->links[peer]) link_stop_listening(stream->links[peer]);
  }
}
