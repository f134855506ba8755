// Decides which thread advances the streams. Waking a thread costs more than a small call does, so the JavaScript
// thread does the work itself, in short turns, whenever it has nothing else to do. Each turn renews a lease. Once that
// runs out, because the thread is computing or has tired of waiting, a background thread takes over.
#pragma once
#include <pthread.h>

#include "stream.h"

typedef struct {
  pthread_t thread;
  pthread_mutex_t lock;  // over everything below, and the streams
  atomic_bool lock_wanted;
  int timer;  // wakes the background thread when the lease ends
  uint64_t lease_end, last_progress, yield_debt_end;
  bool stopping;
  Stream *streams;
  struct pollfd *waits;  // the background thread's own
  void (*on_finished)(void *context);
  void *context;
} Driver;

// `on_finished` is called on the background thread. The other functions are for the JavaScript thread.
bool driver_start(Driver *driver, void (*on_finished)(void *context), void *context);
// Once this returns, nothing touches any call's arrays. Closes every stream.
void driver_stop(Driver *driver);

void driver_add_stream(Driver *driver, Stream *stream);
void driver_close_stream(Driver *driver, Stream *stream);
void driver_attach(Driver *driver, Stream *stream, size_t peer, Link *link);
typedef enum { OUT_OF_MEMORY, SUBMITTED, SUBMITTED_AMONG_OTHERS } Submission;
// Queues the call and takes a first turn. A turn advances every stream, and `on_finished` is not called for what it
// finishes, so the result says whether any other stream had work.
Submission driver_submit(Driver *driver, Stream *stream, Call call);
// Returns whether another turn is worth taking. If the event loop is idle, a turn may sleep for a millisecond.
bool driver_take_turn(Driver *driver, bool is_idle);
