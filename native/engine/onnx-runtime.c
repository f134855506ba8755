#include <dlfcn.h>
#include <pthread.h>

#include "onnx-runtime-api.h"
#include "threads.h"

void *const *api;
void *environment, *cpu_options, *cpu_memory;

static char *create_environment(int threads) {
  // JavaScript has set this already, unless it runs in a worker thread, which has only a copy of the environment.
  setenv("ORT_DISABLE_TELEMETRY", "1", 0);
  void *threading;
  TRY(CreateThreadingOptions, (void **), &threading);
  TRY(SetGlobalIntraOpNumThreads, (void *, int), threading, threads);
  TRY(SetGlobalInterOpNumThreads, (void *, int), threading, 1);
  // A thread that spins would take its core from another rank, or from the collectives.
  TRY(SetGlobalSpinControl, (void *, int), threading, 0);
  TRY(CreateEnvWithGlobalThreadPools, (int, const char *, void *, void **), LOG_FATAL_ERRORS, "tsrun", threading,
      &environment);
  release(ReleaseThreadingOptions, threading);
  TRY(DisableTelemetryEvents, (void *), environment);
  TRY(CreateCpuMemoryInfo, (int, int, void **), ARENA_ALLOCATOR, DEFAULT_MEMORY, &cpu_memory);
  TRY(CreateAndRegisterAllocator, (void *, void *, void *), environment, cpu_memory, NULL);
  return NULL;
}

static char *create_options(int threads) {
  TRY(CreateSessionOptions, (void **), &cpu_options);
  // One thread needs no pool, so it also works in an environment that someone else has made without one.
  if (threads == 1)
    TRY(SetIntraOpNumThreads, (void *, int), cpu_options, 1);
  else
    TRY(DisablePerSessionThreads, (void *), cpu_options);
  TRY(AddSessionConfigEntry, (void *, const char *, const char *), cpu_options, "session.use_env_allocators", "1");
  TRY(DisableMemPattern, (void *), cpu_options);
  TRY(SetSessionGraphOptimizationLevel, (void *, int), cpu_options, NO_OPTIMIZATION);
  TRY(SetSessionLogSeverityLevel, (void *, int), cpu_options, LOG_FATAL_ERRORS);
  return threads_register(cpu_options);
}

static char *start(int threads) {
  void *library = dlopen("libonnxruntime.so.1", RTLD_NOW | RTLD_NOLOAD);
  typedef struct {
    void *const *(*get_api)(uint32_t version);
  } ApiBase;
  const ApiBase *(*get_base)(void) = library ? dlsym(library, "OrtGetApiBase") : NULL;
  api = get_base ? get_base()->get_api(API_VERSION) : NULL;
  if (!api) return copy_of("libonnxruntime.so.1 is not loaded, or is too old");
  CHECK(create_environment(threads));
  return create_options(threads);
}

char *runtime_start(int threads) {
  // Each of Node's worker threads loads the addon for itself, but ONNX Runtime has one environment in a process.
  static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
  static bool was_tried;
  static char *problem;
  pthread_mutex_lock(&lock);
  if (!was_tried) problem = start(threads);
  was_tried = true;
  pthread_mutex_unlock(&lock);
  return problem ? copy_of(problem) : NULL;
}

char *session_open(Session *session, const void *model, size_t size) {
  if (!cpu_options) return copy_of("ONNX Runtime has not been started");
  TRY(CreateSessionFromArray, (void *, const void *, size_t, void *, void **), environment, model, size, cpu_options,
      &session->handle);
  return NULL;
}

static char *wrap_and_run(const Session *session, void *const *arrays, const char **names, void **tensors) {
  size_t inputs = session->input_count;
  for (size_t at = 0; at < session->port_count; at++) {
    const Port *port = &session->ports[at];
    names[at] = port->name;
    CHECK(wrap_array(port, arrays[at], &tensors[at]));
  }
  TRY(Run, (void *, void *, const char **, void **, size_t, const char **, size_t, void **), session->handle, NULL,
      names, tensors, inputs, names + inputs, session->port_count - inputs, tensors + inputs);
  return NULL;
}

char *session_run(const Session *session, void *const *arrays) {
  size_t count = session->port_count;
  void **tensors = calloc(2 * count, sizeof *tensors);
  if (!tensors) return copy_of("Failed to allocate memory");
  char *problem = wrap_and_run(session, arrays, (const char **)(tensors + count), tensors);
  for (size_t at = 0; at < count; at++) release(ReleaseValue, tensors[at]);
  free(tensors);
  return problem;
}

void session_close(Session *session) {
  release(ReleaseSession, session->handle);
  release(ReleaseMemoryInfo, session->gpu_memory);
  session->handle = session->gpu_memory = NULL;
}

void session_free(Session *session) {
  session_close(session);
  for (size_t at = 0; at < session->port_count; at++) {
    free(session->ports[at].name);
    free(session->ports[at].shape);
  }
  free(session->ports);
  free(session->fused);
  free(session);
}
