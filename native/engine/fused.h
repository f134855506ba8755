// Runs a chain of elementwise operators in one pass over memory: all of them on one small tile, then on the next.
// src/train/engine/schedule/fusion.ts writes the instructions. Each gives the bits that ONNX Runtime's kernel does.
#pragma once
#include "onnx-runtime.h"

enum { MAX_RANK = 8, MAX_REGISTERS = 128 };

// A slot is a port of four-byte elements, numbered as in the session, or after those a register that holds one tile.
typedef struct {
  int operation;
  size_t to, from[3];
  // For a load, where the elements lie in the port `from[0]`, outermost axis first. A stride of 0 repeats an element.
  size_t offset, rank, sizes[MAX_RANK], strides[MAX_RANK];
  // For a load or a store, the bytes in each of the port's elements.
  size_t width;
} Instruction;

struct FusedKernel {
  size_t length, register_count;
  // The first `setup_count` instructions give the same for every tile, and so run once.
  size_t setup_count, count;
  Instruction instructions[];
};

// Gives -1 for an unknown name.
int fused_operation(const char *name);
// Whether every instruction stays within the session's ports and the kernel's registers.
bool fused_is_sound(const Session *session);
char *fused_run(const Session *session, void *const *arrays);
