// A thread that runs lists of sessions, so that JavaScript's own stays free for collectives, timers and signals.
#pragma once
#include <pthread.h>
#include <stdatomic.h>

#include "onnx-runtime.h"

typedef struct Job {
  struct Job *next;
  size_t count;
  Session **sessions;
  // An address for each port of each session.
  void **arrays;
  // If not NULL, gets the time and the thread's CPU time, in microseconds, before each session and after the last.
  double *times;
  char *problem;
} Job;

typedef struct {
  pthread_t thread;
  pthread_mutex_t lock;
  pthread_cond_t wake;
  Job *first, **end;
  atomic_bool is_stopping;
  // Called on the runner's thread.
  void (*on_done)(void *owner, Job *job);
  void *owner;
} Runner;

// Runs the sessions in order on the calling thread, up to the first that fails.
void job_run(Job *job, const atomic_bool *is_stopping);

bool runner_start(Runner *runner, void (*on_done)(void *owner, Job *job), void *owner);
void runner_submit(Runner *runner, Job *job);
// Waits for the session that is running, and drops the rest.
void runner_stop(Runner *runner);
