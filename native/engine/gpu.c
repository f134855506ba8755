#include "gpu.h"

#include <stdio.h>

#include "onnx-runtime-api.h"

static char *add_cuda(void *options, int index) {
  char number[16];
  snprintf(number, sizeof number, "%d", index);
  // Each session has an arena of its own, which would otherwise double whenever it grows.
  const char *keys[] = {"device_id", "arena_extend_strategy"}, *values[] = {number, "kSameAsRequested"};
  void *cuda;
  TRY(CreateCUDAProviderOptions, (void **), &cuda);
  char *problem =
      CALL(UpdateCUDAProviderOptions, (void *, const char **, const char **, size_t), cuda, keys, values, 2);
  if (!problem) problem = CALL(SessionOptionsAppendExecutionProvider_CUDA_V2, (void *, void *), options, cuda);
  release(ReleaseCUDAProviderOptions, cuda);
  return problem;
}

static char *open_with(void *options, Session *session, const void *model, size_t size, int cuda_index) {
  bool is_cuda = cuda_index >= 0;
  TRY(SetSessionGraphOptimizationLevel, (void *, int), options, EXTENDED_OPTIMIZATION);
  TRY(AddSessionConfigEntry, (void *, const char *, const char *), options, "session.record_ep_graph_assignment_info",
      "1");
  if (is_cuda)
    CHECK(add_cuda(options, cuda_index));
  else
    TRY(SessionOptionsAppendExecutionProvider, (void *, const char *, void *, void *, size_t), options, "WebGPU", NULL,
        NULL, 0);
  TRY(CreateSessionFromArray, (void *, const void *, size_t, void *, void **), environment, model, size, options,
      &session->handle);
  return CALL(CreateMemoryInfo, (const char *, int, int, int, void **), is_cuda ? "Cuda" : "WebGPU_Buf",
              DEVICE_ALLOCATOR, is_cuda ? cuda_index : 0, DEFAULT_MEMORY, &session->gpu_memory);
}

char *gpu_session_open(Session *session, const void *model, size_t size, int cuda_index) {
  if (!cpu_options) return copy_of("ONNX Runtime has not been started");
  void *options;
  TRY(CloneSessionOptions, (void *, void **), cpu_options, &options);
  char *problem = open_with(options, session, model, size, cuda_index);
  release(ReleaseSessionOptions, options);
  return problem;
}

static char *bind(void *io, const Session *session, size_t at, Binding binding) {
  const Port *port = &session->ports[at];
  if (!binding.array && !binding.tensor) {
    return CALL(BindOutputToDevice, (void *, const char *, void *), io, port->name, session->gpu_memory);
  }
  if (binding.array) CHECK(wrap_array(port, binding.array, &binding.tensor));
  int entry = at < session->input_count ? BindInput : BindOutput;
  char *problem = CALL(entry, (void *, const char *, void *), io, port->name, binding.tensor);
  if (binding.array) release(ReleaseValue, binding.tensor);
  return problem;
}

static char *run_with(void *io, const Session *session, Binding *bindings) {
  for (size_t at = 0; at < session->port_count; at++) CHECK(bind(io, session, at, bindings[at]));
  TRY(SynchronizeBoundInputs, (void *), io);
  TRY(RunWithBinding, (void *, void *, void *), session->handle, NULL, io);
  void *allocator, **results;
  size_t count;
  TRY(GetAllocatorWithDefaultOptions, (void **), &allocator);
  TRY(GetBoundOutputValues, (void *, void *, void ***, size_t *), io, allocator, &results, &count);
  for (size_t at = 0; at < count; at++) {
    Binding *output = &bindings[session->input_count + at];
    if (output->array)
      release(ReleaseValue, results[at]);
    else
      output->tensor = results[at];
  }
  return CALL(AllocatorFree, (void *, void *), allocator, results);
}

char *gpu_session_run(const Session *session, Binding *bindings) {
  if (!session->gpu_memory) return copy_of("the session is not open on a GPU");
  void *io;
  TRY(CreateIoBinding, (void *, void **), session->handle, &io);
  char *problem = run_with(io, session, bindings);
  release(ReleaseIoBinding, io);
  return problem;
}

char *gpu_session_list_cpu_nodes(const Session *session, void (*report)(void *context, const char *name),
                                 void *context) {
  void **parts, **nodes;
  size_t part_count, node_count;
  const char *name;
  TRY(Session_GetEpGraphAssignmentInfo, (void *, void ***, size_t *), session->handle, &parts, &part_count);
  for (size_t part = 0; part < part_count; part++) {
    TRY(EpAssignedSubgraph_GetEpName, (void *, const char **), parts[part], &name);
    if (strcmp(name, "CPUExecutionProvider") != 0) continue;
    TRY(EpAssignedSubgraph_GetNodes, (void *, void ***, size_t *), parts[part], &nodes, &node_count);
    for (size_t node = 0; node < node_count; node++) {
      TRY(EpAssignedNode_GetName, (void *, const char **), nodes[node], &name);
      report(context, name);
    }
  }
  return NULL;
}

void gpu_tensor_free(void *tensor) { release(ReleaseValue, tensor); }
