// onnxruntime-node ships no header. The C API is a table of functions that only ever grows at its end, so the few that
// are used here are named by their places in `struct OrtApi` of onnxruntime_c_api.h.
#pragma once
#include <stdlib.h>
#include <string.h>

#include "onnx-runtime.h"

enum { API_VERSION = 24 };
enum {
  GetErrorMessage = 2,
  DisableTelemetryEvents = 6,
  CreateSessionFromArray = 8,
  Run = 9,
  CreateSessionOptions = 10,
  CloneSessionOptions = 12,
  DisableMemPattern = 17,
  SetSessionLogSeverityLevel = 22,
  SetSessionGraphOptimizationLevel = 23,
  SetIntraOpNumThreads = 24,
  CreateCustomOpDomain = 26,
  CustomOpDomain_Add = 27,
  AddCustomOpDomain = 28,
  CreateTensorWithDataAsOrtValue = 49,
  CreateMemoryInfo = 68,
  CreateCpuMemoryInfo = 69,
  AllocatorFree = 76,
  GetAllocatorWithDefaultOptions = 78,
  ReleaseStatus = 93,
  ReleaseMemoryInfo = 94,
  ReleaseSession = 95,
  ReleaseValue = 96,
  ReleaseSessionOptions = 100,
  CreateEnvWithGlobalThreadPools = 119,
  DisablePerSessionThreads = 120,
  CreateThreadingOptions = 121,
  ReleaseThreadingOptions = 122,
  AddSessionConfigEntry = 130,
  RunWithBinding = 133,
  CreateIoBinding = 134,
  ReleaseIoBinding = 135,
  BindInput = 136,
  BindOutput = 137,
  BindOutputToDevice = 138,
  GetBoundOutputValues = 140,
  CreateAndRegisterAllocator = 144,
  SetGlobalIntraOpNumThreads = 147,
  SetGlobalInterOpNumThreads = 148,
  SetGlobalSpinControl = 149,
  SynchronizeBoundInputs = 202,
  SessionOptionsAppendExecutionProvider_CUDA_V2 = 204,
  CreateCUDAProviderOptions = 205,
  UpdateCUDAProviderOptions = 206,
  ReleaseCUDAProviderOptions = 208,
  SessionOptionsAppendExecutionProvider = 216,
  KernelContext_ParallelFor = 274,
  Session_GetEpGraphAssignmentInfo = 407,
  EpAssignedSubgraph_GetEpName = 408,
  EpAssignedSubgraph_GetNodes = 409,
  EpAssignedNode_GetName = 410,
};
enum { LOG_FATAL_ERRORS = 4 };
enum { NO_OPTIMIZATION = 0, EXTENDED_OPTIMIZATION = 2 };
enum { DEVICE_ALLOCATOR = 0, ARENA_ALLOCATOR = 1, DEFAULT_MEMORY = 0 };

// All are set by runtime_start. `cpu_options` are those of a session on the CPU.
extern void *const *api;
extern void *environment, *cpu_options, *cpu_memory;

// Returns from the caller with the message, if there is one.
#define CHECK(call)              \
  do {                           \
    char *problem = (call);      \
    if (problem) return problem; \
  } while (0)
// Calls an entry that gives a status.
#define CALL(entry, parameters, ...) message_of(((void *(*)parameters)api[entry])(__VA_ARGS__))
#define TRY(...) CHECK(CALL(__VA_ARGS__))

static inline void release(int entry, void *object) {
  if (object) ((void (*)(void *))api[entry])(object);
}

static inline char *copy_of(const char *text) {
  char *copy = strdup(text);
  // NULL would read as success.
  if (!copy) abort();
  return copy;
}

static inline char *message_of(void *status) {
  if (!status) return NULL;
  char *message = copy_of(((const char *(*)(void *))api[GetErrorMessage])(status));
  release(ReleaseStatus, status);
  return message;
}

// Makes a tensor that uses `array` where it is.
static inline char *wrap_array(const Port *port, void *array, void **tensor) {
  return CALL(CreateTensorWithDataAsOrtValue, (void *, void *, size_t, const int64_t *, size_t, int, void **),
              cpu_memory, array, port->bytes, port->shape, port->rank, port->element_type, tensor);
}
