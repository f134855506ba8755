// Lends ONNX Runtime's pool of threads to the addon's own loops, so that a process has only the one pool.
#pragma once
#include "onnx-runtime.h"

typedef void Task(void *context, size_t index);

// Lets sessions made with `options` use the operator tsrun:ParallelFor, which maps one float to another.
char *threads_register(void *options);
// Takes an open session of that one operator, and keeps it. Until then, loops run on the thread that calls them.
void threads_use(Session *session);
// Calls `task` for each index below `count`. Messages are as in onnx-runtime.h.
char *parallel_for(Task *task, void *context, size_t count);
