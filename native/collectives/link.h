// A two-way byte stream to one peer that never blocks: a TCP socket, or two rings in shared memory.
// With rings, the socket stays as a doorbell that wakes a sleeping peer, and shows when the peer is gone.
#pragma once
#include <poll.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef struct Ring Ring;

typedef struct {
  int socket;
  bool closed;  // by the peer

  // Shared memory only.
  void *segment;
  size_t ring_bytes;
  Ring *out, *in;
  uint64_t written, write_limit, read, read_limit;
  bool listening;  // for the doorbell

  // TCP only: bytes that were received, but not yet consumed.
  char *staging;
  size_t staged_from, staged_to;
} Link;

// Returns a file with no name that holds a link's two rings, or -1 with errno set.
int segment_create(const char *folder, size_t ring_bytes);

// The link keeps its own copies of the descriptors. `segment` is -1 for TCP. The two ends differ in `side`.
Link *link_open(int socket, int segment, size_t ring_bytes, int side);
void link_close(Link *link);

// Takes some of the rest of a message, given in two parts, and returns how many bytes that was.
size_t link_write(Link *link, const char *head, size_t head_bytes, const char *body, size_t body_bytes);

// Shows up to `wanted` received bytes in place. They stay until consumed.
size_t link_peek(Link *link, size_t wanted, const char **bytes);
void link_consume(Link *link, size_t bytes);
// Peeks, copies and consumes; TCP does it without the copy.
size_t link_read(Link *link, char *target, size_t wanted, bool uncached);
void link_end_read(Link *link);

// What to poll before sleeping. Try the link once more afterwards: the peer may have just missed the request to ring.
struct pollfd link_listen(Link *link, bool to_write);
void link_stop_listening(Link *link);
