#include "onnx-runtime.h"

#include <dlfcn.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

// onnxruntime-node ships no header. The C API is a table of functions that only ever grows at its end, so the few that
// are used here are named by their places in `struct OrtApi` of onnxruntime_c_api.h.
enum { API_VERSION = 6 };
enum {
  GetErrorMessage = 2,
  DisableTelemetryEvents = 6,
  CreateSessionFromArray = 8,
  Run = 9,
  CreateSessionOptions = 10,
  DisableMemPattern = 17,
  SetSessionLogSeverityLevel = 22,
  SetSessionGraphOptimizationLevel = 23,
  SetIntraOpNumThreads = 24,
  CreateTensorWithDataAsOrtValue = 49,
  CreateCpuMemoryInfo = 69,
  ReleaseStatus = 93,
  ReleaseSession = 95,
  ReleaseValue = 96,
  CreateEnvWithGlobalThreadPools = 119,
  DisablePerSessionThreads = 120,
  CreateThreadingOptions = 121,
  ReleaseThreadingOptions = 122,
  AddSessionConfigEntry = 130,
  CreateAndRegisterAllocator = 144,
  SetGlobalIntraOpNumThreads = 147,
  SetGlobalInterOpNumThreads = 148,
  SetGlobalSpinControl = 149,
};
enum { LOG_ERRORS = 3, LOG_FATAL_ERRORS = 4, NO_OPTIMIZATION = 0, ARENA_ALLOCATOR = 1, DEFAULT_MEMORY = 0 };

static void *const *api;
static void *environment, *options, *cpu_memory;

// Calls an entry that returns a status, and returns from the caller with its message if it failed.
#define TRY(entry, parameters, ...)                                             \
  do {                                                                          \
    char *problem = message_of(((void *(*)parameters)api[entry])(__VA_ARGS__)); \
    if (problem) return problem;                                                \
  } while (0)

static void release(int entry, void *object) { ((void (*)(void *))api[entry])(object); }

static char *copy_of(const char *text) {
  char *copy = strdup(text);
  // NULL would read as success.
  if (!copy) abort();
  return copy;
}

static char *message_of(void *status) {
  if (!status) return NULL;
  char *message = copy_of(((const char *(*)(void *))api[GetErrorMessage])(status));
  release(ReleaseStatus, status);
  return message;
}

static char *create_environment(int threads) {
  void *threading;
  TRY(CreateThreadingOptions, (void **), &threading);
  TRY(SetGlobalIntraOpNumThreads, (void *, int), threading, threads);
  TRY(SetGlobalInterOpNumThreads, (void *, int), threading, 1);
  // A thread that spins would take its core from another rank, or from the collectives.
  TRY(SetGlobalSpinControl, (void *, int), threading, 0);
  TRY(CreateEnvWithGlobalThreadPools, (int, const char *, void *, void **), LOG_ERRORS, "tsrun", threading,
      &environment);
  release(ReleaseThreadingOptions, threading);
  TRY(DisableTelemetryEvents, (void *), environment);
  TRY(CreateCpuMemoryInfo, (int, int, void **), ARENA_ALLOCATOR, DEFAULT_MEMORY, &cpu_memory);
  TRY(CreateAndRegisterAllocator, (void *, void *, void *), environment, cpu_memory, NULL);
  return NULL;
}

static char *create_options(int threads) {
  TRY(CreateSessionOptions, (void **), &options);
  // One thread needs no pool, so it also works in an environment that someone else has made without one.
  if (threads == 1)
    TRY(SetIntraOpNumThreads, (void *, int), options, 1);
  else
    TRY(DisablePerSessionThreads, (void *), options);
  TRY(AddSessionConfigEntry, (void *, const char *, const char *), options, "session.use_env_allocators", "1");
  TRY(DisableMemPattern, (void *), options);
  TRY(SetSessionGraphOptimizationLevel, (void *, int), options, NO_OPTIMIZATION);
  TRY(SetSessionLogSeverityLevel, (void *, int), options, LOG_FATAL_ERRORS);
  return NULL;
}

static char *start(int threads) {
  void *library = dlopen("libonnxruntime.so.1", RTLD_NOW | RTLD_NOLOAD);
  typedef struct {
    void *const *(*get_api)(uint32_t version);
  } ApiBase;
  const ApiBase *(*get_base)(void) = library ? dlsym(library, "OrtGetApiBase") : NULL;
  api = get_base ? get_base()->get_api(API_VERSION) : NULL;
  if (!api) return copy_of("libonnxruntime.so.1 is not loaded");
  char *problem = create_environment(threads);
  return problem ? problem : create_options(threads);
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
  if (!options) return copy_of("ONNX Runtime has not been started");
  TRY(CreateSessionFromArray, (void *, const void *, size_t, void *, void **), environment, model, size, options,
      &session->handle);
  return NULL;
}

static char *wrap_and_run(const Session *session, void *const *arrays, const char **names, void **tensors) {
  size_t inputs = session->input_count;
  for (size_t at = 0; at < session->port_count; at++) {
    const Port *port = &session->ports[at];
    names[at] = port->name;
    TRY(CreateTensorWithDataAsOrtValue, (void *, void *, size_t, const int64_t *, size_t, int, void **), cpu_memory,
        arrays[at], port->bytes, port->shape, port->rank, port->element_type, &tensors[at]);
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

void session_free(Session *session) {
  if (session->handle) release(ReleaseSession, session->handle);
  for (size_t at = 0; at < session->port_count; at++) {
    free(session->ports[at].name);
    free(session->ports[at].shape);
  }
  free(session->ports);
  free(session);
}
