#include "link.h"

#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include "../uncached.h"

enum {
  // Messages start on a cache line, which also keeps any element from straddling the end of a ring.
  LINE_BYTES = 64,
  // The reader starts on one piece while the writer copies the next.
  PIECE_BYTES = 32 << 10,
  STAGING_BYTES = 256 << 10,
};

// Positions count bytes from the start and never wrap. Each has its own pair of cache lines.
struct Ring {
  _Alignas(128) _Atomic uint64_t written;
  _Alignas(128) _Atomic uint64_t read;
  _Alignas(128) atomic_bool reader_sleeps;
  _Alignas(128) char bytes[];
};

static size_t least(size_t a, size_t b) { return a < b ? a : b; }
static uint64_t line_up(uint64_t position) { return (position + LINE_BYTES - 1) & -(uint64_t)LINE_BYTES; }
static size_t segment_bytes(size_t ring_bytes) { return 2 * (sizeof(Ring) + ring_bytes); }

int segment_create(const char *folder, size_t ring_bytes) {
  int segment = open(folder, O_TMPFILE | O_EXCL | O_RDWR | O_CLOEXEC, 0600);
  if (segment < 0) return -1;
  // Reserved now, because touching a page that the file system cannot supply would kill the process.
  int error;
  do error = posix_fallocate(segment, 0, segment_bytes(ring_bytes));
  while (error == EINTR);
  if (!error) return segment;
  close(segment);
  errno = error;
  return -1;
}

static bool map_rings(Link *link, int segment, size_t ring_bytes, int side) {
  size_t bytes = segment_bytes(ring_bytes);
  struct stat file;
  if (fstat(segment, &file) < 0) return false;
  if (ring_bytes < LINE_BYTES || (ring_bytes & (ring_bytes - 1)) || (size_t)file.st_size != bytes) {
    errno = EINVAL;
    return false;
  }
  char *memory = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, segment, 0);
  if (memory == MAP_FAILED) return false;
  link->segment = memory;
  link->ring_bytes = link->write_limit = ring_bytes;
  link->out = (Ring *)(memory + (side ? bytes / 2 : 0));
  link->in = (Ring *)(memory + (side ? 0 : bytes / 2));
  return true;
}

// Within a host there is no congestion to avoid, and an algorithm that paces packets, such as BBR, only adds delay.
static void tune_if_local(int socket) {
  struct sockaddr_storage ends[2] = {0};
  socklen_t sizes[2] = {sizeof *ends, sizeof *ends};
  if (getsockname(socket, (struct sockaddr *)&ends[0], &sizes[0]) < 0) return;
  if (getpeername(socket, (struct sockaddr *)&ends[1], &sizes[1]) < 0) return;
  // The port is in the same place for IPv4 and IPv6.
  ((struct sockaddr_in *)&ends[0])->sin_port = ((struct sockaddr_in *)&ends[1])->sin_port;
  if (memcmp(&ends[0], &ends[1], sizes[0])) return;
  setsockopt(socket, IPPROTO_TCP, TCP_CONGESTION, "reno", sizeof "reno");
}

Link *link_open(int socket, int segment, size_t ring_bytes, int side) {
  Link *link = calloc(1, sizeof *link);
  if (!link) return NULL;
  link->socket = fcntl(socket, F_DUPFD_CLOEXEC, 0);
  if (link->socket >= 0) {
    tune_if_local(link->socket);
    if (segment >= 0 && map_rings(link, segment, ring_bytes, side)) return link;
    if (segment < 0 && (link->staging = aligned_alloc(LINE_BYTES, STAGING_BYTES))) return link;
  }
  int error = errno;
  link_close(link);
  errno = error;
  return NULL;
}

void link_close(Link *link) {
  if (link->socket >= 0) close(link->socket);
  if (link->segment) munmap(link->segment, segment_bytes(link->ring_bytes));
  free(link->staging);
  free(link);
}

static size_t moved(Link *link, ssize_t result) {
  if (result > 0) return result;
  if (result == 0 || (errno != EAGAIN && errno != EINTR)) link->closed = true;
  return 0;
}

// The store and the load are both sequentially consistent, so either we see that the peer sleeps or it sees this.
static void publish(Link *link, _Atomic uint64_t *position, uint64_t value) {
  atomic_store(position, value);
  if (atomic_load(&link->out->reader_sleeps) && atomic_exchange(&link->out->reader_sleeps, false)) {
    send(link->socket, "", 1, MSG_DONTWAIT | MSG_NOSIGNAL);
  }
}

static size_t ring_write(Link *link, const char *head, size_t head_bytes, const char *body, size_t body_bytes) {
  size_t offset = link->written & (link->ring_bytes - 1);
  size_t bytes = least(least(head_bytes + body_bytes, PIECE_BYTES), link->ring_bytes - offset);
  if (link->written + bytes > link->write_limit) {
    link->write_limit = (atomic_load(&link->out->read) & -(uint64_t)LINE_BYTES) + link->ring_bytes;
    bytes = least(bytes, link->write_limit - link->written);
    if (!bytes) return 0;
  }
  // Room comes in whole lines, so a head, which is shorter than one, is never split.
  if (head_bytes) memcpy(link->out->bytes + offset, head, head_bytes);
  if (bytes > head_bytes) memcpy(link->out->bytes + offset + head_bytes, body, bytes - head_bytes);
  link->written = line_up(link->written + bytes);
  publish(link, &link->out->written, link->written);
  return bytes;
}

size_t link_write(Link *link, const char *head, size_t head_bytes, const char *body, size_t body_bytes) {
  if (link->segment) return ring_write(link, head, head_bytes, body, body_bytes);
  struct iovec parts[] = {{(void *)head, head_bytes}, {(void *)body, body_bytes}};
  struct msghdr message = {.msg_iov = parts, .msg_iovlen = 2};
  return moved(link, sendmsg(link->socket, &message, MSG_DONTWAIT | MSG_NOSIGNAL));
}

static size_t ring_peek(Link *link, size_t wanted, const char **bytes) {
  if (link->read == link->read_limit) link->read_limit = atomic_load(&link->in->written);
  size_t offset = link->read & (link->ring_bytes - 1);
  *bytes = link->in->bytes + offset;
  return least(least(wanted, PIECE_BYTES), least(link->read_limit - link->read, link->ring_bytes - offset));
}

size_t link_peek(Link *link, size_t wanted, const char **bytes) {
  if (link->segment) return ring_peek(link, wanted, bytes);
  size_t staged = link->staged_to - link->staged_from;
  wanted = least(wanted, STAGING_BYTES);
  // Never more than is wanted, so that the next message starts aligned. At most part of a header is left to move.
  if (staged < wanted && staged < LINE_BYTES) {
    memmove(link->staging, link->staging + link->staged_from, staged);
    staged += moved(link, recv(link->socket, link->staging + staged, wanted - staged, MSG_DONTWAIT));
    link->staged_from = 0;
    link->staged_to = staged;
  }
  *bytes = link->staging + link->staged_from;
  return least(staged, wanted);
}

void link_consume(Link *link, size_t bytes) {
  if (!link->segment) {
    link->staged_from += bytes;
    return;
  }
  uint64_t before = link->read;
  link->read += bytes;
  // Telling the writer of every small message would only bounce a cache line, and rings hold several pieces.
  if (before / PIECE_BYTES != line_up(link->read) / PIECE_BYTES) publish(link, &link->in->read, link->read);
}

size_t link_read(Link *link, char *target, size_t wanted, bool uncached) {
  if (!link->segment && link->staged_from == link->staged_to) {
    return moved(link, recv(link->socket, target, wanted, MSG_DONTWAIT));
  }
  const char *bytes;
  size_t count = link_peek(link, wanted, &bytes);
  if (!count) return 0;
  if (uncached)
    copy_uncached(target, bytes, count);
  else
    memcpy(target, bytes, count);
  link_consume(link, count);
  return count;
}

void link_end_read(Link *link) { link->read = line_up(link->read); }

struct pollfd link_listen(Link *link, bool to_write) {
  if (link->segment) {
    link->listening = true;
    atomic_store(&link->in->reader_sleeps, true);
  }
  return (struct pollfd){.fd = link->socket, .events = to_write && !link->segment ? POLLOUT : POLLIN};
}

void link_stop_listening(Link *link) {
  if (!link->listening) return;
  link->listening = false;
  atomic_store(&link->in->reader_sleeps, false);
  char rings[64];
  moved(link, recv(link->socket, rings, sizeof rings, MSG_DONTWAIT));
}
