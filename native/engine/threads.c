// The C API offers its pool only to a running operator. So a loop is run as one, which takes the loop from its thread.
#include "threads.h"

#include <stdatomic.h>

#include "onnx-runtime-api.h"

enum { FLOAT_ELEMENTS = 1, REQUIRED = 0 };

typedef struct {
  Task *task;
  void *context;
  size_t count;
  char *problem;
} Loop;

static _Thread_local Loop *current_loop;
static Session *_Atomic loop_session;

static void *create_kernel(const void *self, const void *table, const void *info) { return &loop_session; }
static const char *name_of(const void *self) { return "ParallelFor"; }
static const char *default_provider(const void *self) { return NULL; }
static int type_of_port(const void *self, size_t index) { return FLOAT_ELEMENTS; }
static size_t one_port(const void *self) { return 1; }
static int port_is_required(const void *self, size_t index) { return REQUIRED; }
static void destroy_kernel(void *kernel) {}

static void compute(void *kernel, void *kernel_context) {
  Loop *loop = current_loop;
  if (!loop) return;
  loop->problem = CALL(KernelContext_ParallelFor, (void *, Task *, size_t, size_t, void *), kernel_context, loop->task,
                       loop->count, 0, loop->context);
}

// Version 8 of `struct OrtCustomOp`, with room for the fields of later ones.
static const struct {
  uint32_t version;
  void *functions[32];
} OPERATOR = {8,
              {create_kernel, name_of, default_provider, type_of_port, one_port, type_of_port, one_port, compute,
               destroy_kernel, port_is_required, port_is_required}};

char *threads_register(void *options) {
  void *domain;
  TRY(CreateCustomOpDomain, (const char *, void **), "tsrun", &domain);
  TRY(CustomOpDomain_Add, (void *, const void *), domain, &OPERATOR);
  return CALL(AddCustomOpDomain, (void *, void *), options, domain);
}

void threads_use(Session *session) {
  Session *none = NULL;
  if (!atomic_compare_exchange_strong(&loop_session, &none, session)) session_free(session);
}

char *parallel_for(Task *task, void *context, size_t count) {
  const Session *session = loop_session;
  if (!session || count < 2) {
    for (size_t index = 0; index < count; index++) task(context, index);
    return NULL;
  }
  Loop loop = {task, context, count, NULL};
  float input = 0, output;
  current_loop = &loop;
  char *problem = session_run(session, (void *[]){&input, &output});
  current_loop = NULL;
  if (!problem) return loop.problem;
  free(loop.problem);
  return problem;
}
