#include "driver.h"

#include <errno.h>
#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/timerfd.h>
#include <unistd.h>

// In nanoseconds. The first five count from the last progress.
enum {
  SPIN = 1500,                // then offer the core to others between tries
  CROWDED_SPIN = 8000,        // then sleep, if yielding does not pay
  TURN_PATIENCE = 20000,      // then go back to the event loop, or to sleep
  YIELD_PATIENCE = 1000000,   // then only sleep
  TOTAL_PATIENCE = 10000000,  // then stop taking turns
  TURN = 250000,
  NAP = 1000000,
  LEASE = 500000,
  SLOW_YIELD = 400000,
  YIELD_CREDIT = 100000000,
};
// Time lost in slow yields is held to one part in this many.
enum { YIELD_PENALTY = 4 };
enum { MAX_NAP_WAITS = 64 };

static bool has_work(const Driver *driver) {
  for (const Stream *stream = driver->streams; stream; stream = stream->next) {
    if (stream_has_work(stream)) return true;
  }
  return false;
}

static Progress advance(Driver *driver) {
  Progress most = STUCK;
  for (Stream *stream = driver->streams; stream; stream = stream->next) {
    Progress progress = stream_advance(stream);
    if (progress > most) most = progress;
  }
  return most;
}

static void spin(void) {
#ifdef __x86_64__
  __builtin_ia32_pause();
#endif
}

// Yielding is the quickest way to share a core with another rank that is also exchanging. But yielding to a process
// that computes loses a whole time slice, where a sleeper would have been woken at once. So slow yields run up a debt.
static bool may_yield(const Driver *driver, uint64_t now) {
  return now - driver->last_progress < YIELD_PATIENCE && driver->yield_debt_end < now + YIELD_CREDIT;
}

static void yield(Driver *driver, uint64_t start) {
  sched_yield();
  uint64_t lost = now_ns() - start;
  if (lost < SLOW_YIELD) return;
  uint64_t end = (driver->yield_debt_end > start ? driver->yield_debt_end : start) + YIELD_PENALTY * lost;
  driver->yield_debt_end = end < start + 2 * YIELD_CREDIT ? end : start + 2 * YIELD_CREDIT;
}

enum { NO_LEASE = 0, EXPIRED = 1 };

static void set_lease(Driver *driver, uint64_t end) {
  driver->lease_end = end;
  struct itimerspec when = {.it_value = {end / 1000000000, end % 1000000000}};
  timerfd_settime(driver->timer, TFD_TIMER_ABSTIME, &when, NULL);
}

static void renew_lease(Driver *driver, uint64_t now) {
  if (driver->lease_end < now + LEASE / 2) set_lease(driver, now + LEASE);
}

// Leaves the timer in the first place. Without memory for more, returns 0.
static size_t listen_to_streams(Driver *driver) {
  size_t capacity = 1, count = 1;
  for (Stream *stream = driver->streams; stream; stream = stream->next) capacity += 2;
  struct pollfd *waits = realloc(driver->waits, capacity * sizeof *waits);
  if (!waits) return 0;
  driver->waits = waits;
  for (Stream *stream = driver->streams; stream; stream = stream->next) count += stream_listen(stream, waits + count);
  return count;
}

static void stop_listening(Driver *driver) {
  for (Stream *stream = driver->streams; stream; stream = stream->next) stream_stop_listening(stream);
}

// Returns how many of `waits` to sleep on.
static size_t work_in_background(Driver *driver) {
  size_t listening = 0;
  uint64_t stuck_since = now_ns();
  while (!driver->lock_wanted && has_work(driver)) {
    Progress progress = advance(driver);
    uint64_t now = now_ns();
    if (progress == FINISHED) driver->on_finished(driver->context);
    if (progress != STUCK) {
      stuck_since = driver->last_progress = now;
      listening = 0;
    } else if (listening) {
      return listening;
    } else if (now - stuck_since > TURN_PATIENCE) {
      listening = listen_to_streams(driver);
    } else {
      spin();
    }
  }
  return 1;
}

static void *run_background(void *argument) {
  Driver *driver = argument;
  for (;;) {
    pthread_mutex_lock(&driver->lock);
    uint64_t expirations;
    while (read(driver->timer, &expirations, sizeof expirations) > 0) continue;
    stop_listening(driver);
    bool stopping = driver->stopping;
    size_t count = !stopping && now_ns() >= driver->lease_end ? work_in_background(driver) : 1;
    pthread_mutex_unlock(&driver->lock);
    if (stopping) return NULL;
    poll(driver->waits, count, -1);
  }
}

// Whoever calls this must set the timer before unlocking if work is left, as the background thread may have let go.
static void lock(Driver *driver) {
  if (pthread_mutex_trylock(&driver->lock) == 0) return;
  driver->lock_wanted = true;
  pthread_mutex_lock(&driver->lock);
  driver->lock_wanted = false;
}

static void unlock_and_wake(Driver *driver) {
  set_lease(driver, EXPIRED);
  pthread_mutex_unlock(&driver->lock);
}

bool driver_start(Driver *driver, void (*on_finished)(void *context), void *context) {
  *driver = (Driver){.lock = PTHREAD_MUTEX_INITIALIZER, .on_finished = on_finished, .context = context};
  driver->timer = timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK | TFD_CLOEXEC);
  if (driver->timer < 0) return false;
  int error = ENOMEM;
  if ((driver->waits = malloc(sizeof *driver->waits))) {
    driver->waits[0] = (struct pollfd){.fd = driver->timer, .events = POLLIN};
    // The thread inherits the mask, which leaves signals to Node.
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    error = pthread_create(&driver->thread, NULL, run_background, driver);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (!error) return true;
  }
  free(driver->waits);
  close(driver->timer);
  errno = error;
  return false;
}

void driver_stop(Driver *driver) {
  lock(driver);
  driver->stopping = true;
  unlock_and_wake(driver);
  pthread_join(driver->thread, NULL);
  while (driver->streams) {
    Stream *stream = driver->streams;
    driver->streams = stream->next;
    stream_close(stream);
  }
  free(driver->waits);
  close(driver->timer);
}

void driver_add_stream(Driver *driver, Stream *stream) {
  lock(driver);
  stream->next = driver->streams;
  driver->streams = stream;
  unlock_and_wake(driver);
}

void driver_close_stream(Driver *driver, Stream *stream) {
  lock(driver);
  Stream **place = &driver->streams;
  while (*place != stream) place = &(*place)->next;
  *place = stream->next;
  stream_close(stream);
  unlock_and_wake(driver);
}

void driver_attach(Driver *driver, Stream *stream, size_t peer, Link *link) {
  lock(driver);
  stream->links[peer] = link;
  unlock_and_wake(driver);
}

// Sleeps on the JavaScript thread, briefly, which takes one wake-up where the background thread would take three.
static Progress nap(Driver *driver) {
  struct pollfd waits[MAX_NAP_WAITS];
  size_t count = 0;
  for (Stream *stream = driver->streams; stream && count + 2 <= MAX_NAP_WAITS; stream = stream->next) {
    count += stream_listen(stream, waits + count);
  }
  Progress progress = advance(driver);
  if (progress == STUCK) {
    if (driver->lease_end > EXPIRED) set_lease(driver, NO_LEASE);
    // A link that is not there yet can only come through the event loop.
    if (count > 0) ppoll(waits, count, &(struct timespec){0, NAP}, NULL);
  }
  stop_listening(driver);
  return progress == STUCK ? advance(driver) : progress;
}

// Works until a call finishes or the turn is over, then unlocks.
static bool take_turn(Driver *driver, uint64_t start, bool may_nap) {
  uint64_t now = start, stuck_since = start;
  for (bool goes_on = true; goes_on;) {
    Progress progress = advance(driver);
    now = now_ns();
    uint64_t stuck_for = now - driver->last_progress;
    if (progress == STUCK && stuck_for > SPIN && may_yield(driver, now)) {
      yield(driver, now);
    } else if (progress == STUCK && stuck_for > CROWDED_SPIN) {
      if (may_nap) progress = nap(driver);
      goes_on = progress != STUCK;
      now = now_ns();
    } else if (progress == STUCK) {
      spin();
    }
    if (progress != STUCK) stuck_since = driver->last_progress = now;
    if (progress != FINISHED && driver->lease_end > EXPIRED) renew_lease(driver, now);
    goes_on &= progress != FINISHED && now - start < TURN && now - stuck_since < TURN_PATIENCE;
  }

  bool is_working = has_work(driver);
  if (is_working) now = now_ns();
  if (is_working && now - driver->last_progress > TOTAL_PATIENCE) {
    unlock_and_wake(driver);
    return false;
  }
  if (is_working) renew_lease(driver, now);
  if (!is_working && driver->lease_end > EXPIRED) set_lease(driver, NO_LEASE);
  pthread_mutex_unlock(&driver->lock);
  return is_working;
}

Submission driver_submit(Driver *driver, Stream *stream, Call call) {
  lock(driver);
  bool is_behind_others = stream->first;
  bool is_among_others = has_work(driver);
  bool is_added = stream_add(stream, call);
  uint64_t now = driver->last_progress = now_ns();
  if (!is_behind_others) {
    take_turn(driver, now, false);
  } else if (now < driver->lease_end) {
    pthread_mutex_unlock(&driver->lock);
  } else {
    unlock_and_wake(driver);
  }
  return !is_added ? OUT_OF_MEMORY : is_among_others ? SUBMITTED_AMONG_OTHERS : SUBMITTED;
}

bool driver_take_turn(Driver *driver, bool is_idle) {
  lock(driver);
  if (has_work(driver)) return take_turn(driver, now_ns(), is_idle);
  pthread_mutex_unlock(&driver->lock);
  return false;
}
