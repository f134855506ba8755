// The addon's own kernels, for the few operators whose kernel in ONNX Runtime is slow. Each gives the same bits as
// that. src/train/engine/schedule/own-kernels.ts picks them, and works out their sizes.
#pragma once
#include "onnx-runtime.h"

struct Kernel {
  const char *name;
  // Whether the session's ports have the lengths that its `sizes` say.
  bool (*fits)(const Session *session);
  char *(*run)(const Session *session, void *const *arrays);
};

extern const Kernel REORDER, SCATTER_ADD;
