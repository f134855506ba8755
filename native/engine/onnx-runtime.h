// Sessions of ONNX Runtime that read and write the caller's arrays. All share one allocator and one pool of threads.
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// An input or output of a session.
typedef struct {
  char *name;
  int element_type;
  int64_t *shape;
  size_t rank;
  size_t bytes;
} Port;

typedef struct FusedKernel FusedKernel;
typedef struct Kernel Kernel;

typedef struct {
  // ONNX Runtime's session, or else a chain of elementwise operators, or else a kernel of our own with its sizes.
  void *handle;
  FusedKernel *fused;
  const Kernel *kernel;
  size_t sizes[4];
  // Says where its GPU's arrays are. NULL on the CPU.
  void *gpu_memory;
  size_t input_count, port_count;
  // The inputs, then the outputs.
  Port *ports;
} Session;

// These give NULL on success, and otherwise a message that the caller frees.

// Finds the library that onnxruntime-node has loaded. Only the first call in a process has any effect.
char *runtime_start(int threads);
char *session_open(Session *session, const void *model, size_t size);
// `arrays` has an address for each port.
char *session_run(const Session *session, void *const *arrays);

void session_close(Session *session);
// Frees the session with its ports, whether or not it was opened.
void session_free(Session *session);
