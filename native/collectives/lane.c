#include "lane.h"

#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "reduce.h"

enum { COPY_PIECE_BYTES = 256 << 10 };

uint64_t now_ns(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec * 1000000000ull + time.tv_nsec;
}

Lane *lane_open(Status *status, size_t link_count) {
  Lane *lane = calloc(1, sizeof *lane);
  if (!lane) return NULL;
  *lane = (Lane){.status = status, .links = calloc(link_count, sizeof(Link *)), .scratch = malloc(SCRATCH_BYTES)};
  if (!lane->links || !lane->scratch) {
    lane_close(lane);
    return NULL;
  }
  lane->link_count = link_count;
  return lane;
}

static void drop_first_call(Lane *lane) {
  Call *call = lane->first;
  lane->first = call->next;
  lane->sent = lane->received = (Cursor){0};
  lane->waiting_since = 0;
  free(call);
}

void lane_close(Lane *lane) {
  while (lane->first) drop_first_call(lane);
  for (size_t peer = 0; peer < lane->link_count; peer++) {
    if (lane->links[peer]) link_close(lane->links[peer]);
  }
  free(lane->links);
  free(lane->scratch);
  free(lane);
}

bool lane_add(Lane *lane, Call call) {
  Call *added = malloc(sizeof call);
  if (!added) return false;
  *added = call;
  added->buffers[SCRATCH] = lane->scratch;
  added->sizes[SCRATCH] = SCRATCH_BYTES;
  *(lane->first ? &lane->last->next : &lane->first) = added;
  lane->last = added;
  return true;
}

bool lane_has_work(const Lane *lane) { return lane->first && lane->status->fault == NO_FAULT; }

static bool fail(Lane *lane, int fault, const Step *step) {
  lane->status->fault_peer = (int)step->peer;
  lane->status->fault = fault;
  return false;
}

static size_t header_bytes(const Step *step) { return (int)step->flags & WITH_HEADER ? HEADER_BYTES : 0; }
static Link *link_of(const Lane *lane, const Step *step) {
  return step->peer >= 0 && step->peer < lane->link_count ? lane->links[(size_t)step->peer] : NULL;
}
static char *address(const Lane *lane, Place place) {
  return lane->first->buffers[(int)place.buffer] + (size_t)place.offset;
}

static bool fits(const Lane *lane, const Step *step) {
  const size_t *sizes = lane->first->sizes;
  return step->peer < lane->link_count && step->source.offset + step->bytes <= sizes[(int)step->source.buffer] &&
         step->target.offset + step->bytes <= sizes[(int)step->target.buffer];
}

static const Step *ready_send(const Lane *lane) {
  const Plan *plan = lane->first->plan;
  if (lane->sent.steps == plan->send_count) return NULL;
  const Step *step = &plan->steps[lane->sent.steps];
  return step->after <= lane->received.steps ? step : NULL;
}

// Also gives how much of the step may be received. It may overwrite what is being sent, as far as that has gone out:
// waiting for the whole send would deadlock two ranks that swap more than their sockets hold.
static const Step *ready_receive(const Lane *lane, size_t *limit) {
  const Plan *plan = lane->first->plan;
  if (lane->received.steps == plan->receive_count) return NULL;
  const Step *step = &plan->steps[(size_t)plan->send_count + lane->received.steps];
  *limit = header_bytes(step) + (size_t)step->bytes;
  if (step->after <= lane->sent.steps) return step;
  const Step *send = &plan->steps[lane->sent.steps];
  bool is_swap = step->after == lane->sent.steps + 1 && address(lane, send->source) == address(lane, step->target) &&
                 send->bytes == step->bytes && header_bytes(send) == header_bytes(step);
  *limit = lane->sent.bytes & -(size_t)64;
  return is_swap && *limit > lane->received.bytes ? step : NULL;
}

static bool move_cursor(Cursor *cursor, const Step *step, size_t bytes) {
  cursor->bytes += bytes;
  if (cursor->bytes == header_bytes(step) + (size_t)step->bytes) *cursor = (Cursor){cursor->steps + 1, 0};
  return bytes > 0;
}

static bool advance_send(Lane *lane) {
  const Step *step = ready_send(lane);
  if (!step) return false;
  if (!fits(lane, step)) return fail(lane, BAD_PLAN, step);
  Link *link = link_of(lane, step);
  if (!link) return false;
  size_t head = header_bytes(step), done = lane->sent.bytes;
  size_t head_done = done < head ? done : head, body_done = done - head_done;
  size_t bytes = link_write(link, lane->first->plan->header + head_done, head - head_done,
                            address(lane, step->source) + body_done, (size_t)step->bytes - body_done);
  if (!bytes && link->closed) return fail(lane, LINK_LOST, step);
  return move_cursor(&lane->sent, step, bytes);
}

static size_t receive_header(Lane *lane, const Step *step, Link *link, size_t limit) {
  const char *header;
  if (link_peek(link, limit, &header) < HEADER_BYTES) {
    if (!lane->waiting_since) lane->waiting_since = now_ns();
    return 0;
  }
  if (lane->waiting_since) lane->status->waited_microseconds += (now_ns() - lane->waiting_since) / 1000;
  lane->waiting_since = 0;
  if (memcmp(header, lane->first->plan->header, HEADER_BYTES)) {
    memcpy(lane->status->their_header, header, HEADER_BYTES);
    return fail(lane, MISMATCH, step);
  }
  link_consume(link, HEADER_BYTES);
  return HEADER_BYTES;
}

static size_t receive_body(Lane *lane, const Step *step, Link *link, size_t done, size_t wanted) {
  char *target = address(lane, step->target) + done;
  if (!((int)step->flags & REDUCE)) return link_read(link, target, wanted);
  const Plan *plan = lane->first->plan;
  const char *incoming;
  size_t bytes = link_peek(link, wanted, &incoming) & -element_bytes[(int)plan->type];
  if (!bytes) return 0;
  int op = plan->op == AVG && !((int)step->flags & DIVIDE) ? SUM : plan->op;
  reducer_for(plan->type)(op, target, address(lane, step->source) + done, incoming, bytes, plan->divisor);
  link_consume(link, bytes);
  return bytes;
}

static bool advance_receive(Lane *lane) {
  size_t limit, done = lane->received.bytes;
  const Step *step = ready_receive(lane, &limit);
  if (!step) return false;
  if (!fits(lane, step)) return fail(lane, BAD_PLAN, step);
  if (step->peer < 0) {
    size_t bytes = limit - done < COPY_PIECE_BYTES ? limit - done : COPY_PIECE_BYTES;
    memmove(address(lane, step->target) + done, address(lane, step->source) + done, bytes);
    return move_cursor(&lane->received, step, bytes);
  }
  Link *link = link_of(lane, step);
  if (!link) return false;
  size_t head = header_bytes(step);
  size_t bytes =
      done < head ? receive_header(lane, step, link, limit) : receive_body(lane, step, link, done - head, limit - done);
  if (!bytes) return link->closed && lane_has_work(lane) && fail(lane, LINK_LOST, step);
  move_cursor(&lane->received, step, bytes);
  if (lane->received.bytes == 0) link_end_read(link);
  return true;
}

Progress lane_advance(Lane *lane) {
  if (!lane_has_work(lane)) return STUCK;
  bool moved = advance_send(lane);
  if (lane_has_work(lane)) moved |= advance_receive(lane);
  if (!lane_has_work(lane)) return FINISHED;
  const Plan *plan = lane->first->plan;
  if (lane->sent.steps < plan->send_count || lane->received.steps < plan->receive_count) return moved ? MOVED : STUCK;
  drop_first_call(lane);
  lane->status->completed++;
  return FINISHED;
}

size_t lane_listen(Lane *lane, struct pollfd *waits) {
  if (!lane_has_work(lane)) return 0;
  size_t count = 0, limit;
  const Step *send = ready_send(lane), *receive = ready_receive(lane, &limit);
  if (send && link_of(lane, send)) waits[count++] = link_listen(link_of(lane, send), true);
  if (receive && link_of(lane, receive)) waits[count++] = link_listen(link_of(lane, receive), false);
  return count;
}

void lane_stop_listening(Lane *lane) {
  for (size_t peer = 0; peer < lane->link_count; peer++) {
    if (lane->links[peer]) link_stop_listening(lane->links[peer]);
  }
}
