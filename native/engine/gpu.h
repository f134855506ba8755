// Sessions on a GPU, whose results can stay there. WebGPU and CUDA differ only in how a session is opened.
#pragma once
#include "onnx-runtime.h"

// One of the two is set, except for an output that is to stay on the GPU, which gets its `tensor` from the run.
typedef struct {
  void *array;
  void *tensor;
} Binding;

// Messages are as in onnx-runtime.h. A `cuda_index` below 0 means WebGPU.
char *gpu_session_open(Session *session, const void *model, size_t size, int cuda_index);
char *gpu_session_run(const Session *session, Binding *bindings);
// Reports the name of each node that the GPU has no kernel for.
char *gpu_session_list_cpu_nodes(const Session *session, void (*report)(void *context, const char *name),
                                 void *context);
// It must be freed before the session that made it is closed.
void gpu_tensor_free(void *tensor);
