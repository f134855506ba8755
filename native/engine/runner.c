#include "runner.h"

#include <errno.h>
#include <time.h>

#include "fused.h"
#include "kernels.h"

static double microseconds(clockid_t clock) {
  struct timespec now;
  clock_gettime(clock, &now);
  return now.tv_sec * 1e6 + now.tv_nsec / 1e3;
}

static void note_time(Job *job, size_t at) {
  if (!job->times) return;
  job->times[2 * at] = microseconds(CLOCK_MONOTONIC);
  job->times[2 * at + 1] = microseconds(CLOCK_THREAD_CPUTIME_ID);
}

static char *run_one(const Session *session, void *const *arrays) {
  if (session->kernel) return session->kernel->run(session, arrays);
  return session->fused ? fused_run(session, arrays) : session_run(session, arrays);
}

void job_run(Job *job, const atomic_bool *is_stopping) {
  void **arrays = job->arrays;
  note_time(job, 0);
  for (size_t at = 0; at < job->count && !job->problem && !(is_stopping && *is_stopping); at++) {
    const Session *session = job->sessions[at];
    job->problem = run_one(session, arrays);
    arrays += session->port_count;
    note_time(job, at + 1);
  }
}

static Job *next_job(Runner *runner) {
  pthread_mutex_lock(&runner->lock);
  while (!runner->first && !runner->is_stopping) pthread_cond_wait(&runner->wake, &runner->lock);
  Job *job = runner->is_stopping ? NULL : runner->first;
  if (job && !(runner->first = job->next)) runner->end = &runner->first;
  pthread_mutex_unlock(&runner->lock);
  return job;
}

static void *serve(void *argument) {
  Runner *runner = argument;
  for (Job *job; (job = next_job(runner));) {
    job_run(job, &runner->is_stopping);
    if (!runner->is_stopping) runner->on_done(runner->owner, job);
  }
  return NULL;
}

bool runner_start(Runner *runner, void (*on_done)(void *owner, Job *job), void *owner) {
  *runner = (Runner){.lock = PTHREAD_MUTEX_INITIALIZER,
                     .wake = PTHREAD_COND_INITIALIZER,
                     .end = &runner->first,
                     .on_done = on_done,
                     .owner = owner};
  if ((errno = pthread_create(&runner->thread, NULL, serve, runner))) return false;
  pthread_setname_np(runner->thread, "tsrun:engine");
  return true;
}

void runner_submit(Runner *runner, Job *job) {
  pthread_mutex_lock(&runner->lock);
  *runner->end = job;
  runner->end = &job->next;
  pthread_mutex_unlock(&runner->lock);
  pthread_cond_signal(&runner->wake);
}

void runner_stop(Runner *runner) {
  pthread_mutex_lock(&runner->lock);
  bool was_stopped = atomic_exchange(&runner->is_stopping, true);
  pthread_mutex_unlock(&runner->lock);
  pthread_cond_signal(&runner->wake);
  if (!was_stopped) pthread_join(runner->thread, NULL);
}
