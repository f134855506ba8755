// The Node-API face of the engine. src/train/engine/run/addon.ts declares it.
#include "binding.h"

#include <sys/mman.h>
#include <unistd.h>

#include "fused.h"
#include "kernels.h"
#include "runner.h"
#include "threads.h"

typedef struct {
  Runner runner;
  napi_threadsafe_function on_done;
  size_t jobs_in_flight;
} Engine;

typedef struct {
  Job job;
  napi_deferred promise;
  // Keeps the sessions and the arrays from being collected.
  napi_ref arguments[3];
} BackgroundJob;

static int64_t int64_of(napi_env env, napi_value value) {
  int64_t integer = 0;
  napi_get_value_int64(env, value, &integer);
  return integer;
}

static bool read_port(napi_env env, napi_value description, Port *port) {
  napi_value name = field_of(env, description, "name"), shape = field_of(env, description, "shape");
  size_t name_length = 0;
  napi_get_value_string_utf8(env, name, NULL, 0, &name_length);
  port->element_type = integer_of(env, field_of(env, description, "elementType"));
  port->bytes = int64_of(env, field_of(env, description, "bytes"));
  port->rank = length_of(env, shape);
  port->name = calloc(name_length + 1, 1);
  port->shape = calloc(port->rank + 1, sizeof *port->shape);
  if (!port->name || !port->shape) return false;
  napi_get_value_string_utf8(env, name, port->name, name_length + 1, NULL);
  for (size_t axis = 0; axis < port->rank; axis++) port->shape[axis] = int64_of(env, item_of(env, shape, axis));
  return true;
}

static void finalize_session(napi_env env, void *session, void *hint) { session_free(session); }

Session *read_session(napi_env env, const napi_value *args) {
  Session *session = calloc(1, sizeof *session);
  size_t count = length_of(env, args[1]);
  bool is_read = session && (session->ports = calloc(count, sizeof *session->ports));
  while (is_read && session->port_count < count) {
    size_t at = session->port_count++;
    is_read = read_port(env, item_of(env, args[1], at), &session->ports[at]);
  }
  if (is_read) {
    session->input_count = integer_of(env, args[2]);
    return session;
  }
  throw_errno(env);
  if (session) session_free(session);
  return NULL;
}

napi_value give_session(napi_env env, Session *session, char *problem) {
  if (problem) {
    session_free(session);
    return throw_problem(env, problem);
  }
  napi_value handle = NULL;
  napi_create_external(env, session, finalize_session, NULL, &handle);
  return handle;
}

static napi_value open_session(napi_env env, napi_callback_info info) {
  ARGUMENTS(3);
  Session *session = read_session(env, args);
  size_t size;
  const char *model = bytes_of(env, args[0], &size);
  return session ? give_session(env, session, session_open(session, model, size)) : NULL;
}

static napi_value share_threads(napi_env env, napi_callback_info info) {
  ARGUMENTS(3);
  Session *session = read_session(env, args);
  if (!session) return NULL;
  size_t size;
  const char *model = bytes_of(env, args[0], &size);
  char *problem = session_open(session, model, size);
  if (problem) return give_session(env, session, problem);
  threads_use(session);
  return NULL;
}

// A field that is missing reads as 0, or as an empty list.
static void read_instruction(napi_env env, napi_value description, Instruction *step) {
  char name[32] = "";
  napi_get_value_string_utf8(env, field_of(env, description, "operation"), name, sizeof name, NULL);
  step->operation = fused_operation(name);
  step->to = int64_of(env, field_of(env, description, "to"));
  step->width = int64_of(env, field_of(env, description, "width"));
  step->offset = int64_of(env, field_of(env, description, "offset"));
  napi_value from = field_of(env, description, "from");
  for (size_t at = 0; at < 3; at++)
    step->from[at] = int64_of(env, item_of(env, from, at < length_of(env, from) ? at : 0));
  napi_value sizes = field_of(env, description, "sizes"), strides = field_of(env, description, "strides");
  step->rank = length_of(env, sizes);
  for (size_t axis = 0; axis < step->rank && axis < MAX_RANK; axis++) {
    step->sizes[axis] = int64_of(env, item_of(env, sizes, axis));
    step->strides[axis] = int64_of(env, item_of(env, strides, axis));
  }
}

static napi_value open_fused(napi_env env, napi_callback_info info) {
  ARGUMENTS(3);
  Session *session = read_session(env, args);
  if (!session) return NULL;
  napi_value instructions = field_of(env, args[0], "instructions");
  size_t count = length_of(env, instructions);
  FusedKernel *kernel = session->fused = calloc(1, sizeof *kernel + count * sizeof(Instruction));
  if (kernel) {
    kernel->length = int64_of(env, field_of(env, args[0], "length"));
    kernel->register_count = int64_of(env, field_of(env, args[0], "registerCount"));
    kernel->setup_count = int64_of(env, field_of(env, args[0], "setupCount"));
    kernel->count = count;
    for (size_t at = 0; at < count; at++)
      read_instruction(env, item_of(env, instructions, at), &kernel->instructions[at]);
    if (fused_is_sound(session)) return give_session(env, session, NULL);
  }
  napi_throw_error(env, NULL, kernel ? "a fused kernel reaches outside its arrays" : "Failed to allocate memory");
  session_free(session);
  return NULL;
}

static napi_value open_kernel(napi_env env, napi_callback_info info) {
  ARGUMENTS(3);
  Session *session = read_session(env, args);
  if (!session) return NULL;
  char name[32] = "";
  napi_get_value_string_utf8(env, field_of(env, args[0], "name"), name, sizeof name, NULL);
  const Kernel *const kernels[] = {&REORDER, &SCATTER_ADD};
  for (size_t at = 0; at < sizeof kernels / sizeof *kernels; at++) {
    if (strcmp(name, kernels[at]->name) == 0) session->kernel = kernels[at];
  }
  napi_value sizes = field_of(env, args[0], "sizes");
  for (size_t at = 0; at < length_of(env, sizes) && at < sizeof session->sizes / sizeof *session->sizes; at++) {
    session->sizes[at] = int64_of(env, item_of(env, sizes, at));
  }
  if (session->kernel && session->kernel->fits(session)) return give_session(env, session, NULL);
  napi_throw_error(env, NULL, "a kernel is unknown, or reaches outside its arrays");
  session_free(session);
  return NULL;
}

static void free_job(Job *job) {
  free(job->sessions);
  free(job->arrays);
}

// Reads (sessions, arrays, times). It throws, and gives false, unless each array has exactly its port's size.
static bool read_job(napi_env env, const napi_value *args, Job *job) {
  size_t array_count = length_of(env, args[1]), next = 0, bytes;
  job->count = length_of(env, args[0]);
  job->sessions = calloc(job->count + 1, sizeof *job->sessions);
  job->arrays = calloc(array_count + 1, sizeof *job->arrays);
  const char *problem = job->sessions && job->arrays ? NULL : "Failed to allocate memory";
  for (size_t at = 0; at < job->count && !problem; at++) {
    Session *session = job->sessions[at] = pointer_of(env, item_of(env, args[0], at));
    if (!session || next + session->port_count > array_count) problem = "a session, or one of its arrays, is missing";
    for (size_t port = 0; !problem && port < session->port_count; port++, next++) {
      job->arrays[next] = bytes_of(env, item_of(env, args[1], next), &bytes);
      if (bytes != session->ports[port].bytes) problem = "an array has the wrong size; was its buffer transferred?";
    }
  }
  double *times = (double *)bytes_of(env, args[2], &bytes);
  job->times = bytes >= 2 * (job->count + 1) * sizeof *times ? times : NULL;
  if (!problem) return true;
  free_job(job);
  napi_throw_error(env, NULL, problem);
  return false;
}

static napi_value run_sessions(napi_env env, napi_callback_info info) {
  ARGUMENTS(3);
  Job job = {0};
  if (!read_job(env, args, &job)) return NULL;
  job_run(&job, NULL);
  free_job(&job);
  return job.problem ? throw_problem(env, job.problem) : NULL;
}

static napi_value run_sessions_in_background(napi_env env, napi_callback_info info) {
  ARGUMENTS(4);
  Engine *engine = pointer_of(env, args[0]);
  BackgroundJob *background = calloc(1, sizeof *background);
  if (!background) return throw_errno(env);
  if (!read_job(env, args + 1, &background->job)) {
    free(background);
    return NULL;
  }
  napi_value promise = NULL;
  napi_create_promise(env, &background->promise, &promise);
  for (size_t at = 0; at < 3; at++) napi_create_reference(env, args[at + 1], 1, &background->arguments[at]);
  if (engine->jobs_in_flight++ == 0) napi_ref_threadsafe_function(env, engine->on_done);
  runner_submit(&engine->runner, &background->job);
  return promise;
}

// `env` is NULL if JavaScript has ended since the job did.
static void settle(napi_env env, napi_value unused, void *context, void *data) {
  Engine *engine = context;
  BackgroundJob *background = data;
  char *problem = background->job.problem;
  if (env) {
    napi_value message, outcome;
    if (problem) {
      napi_create_string_utf8(env, problem, NAPI_AUTO_LENGTH, &message);
      napi_create_error(env, NULL, message, &outcome);
    } else {
      napi_get_undefined(env, &outcome);
    }
    for (size_t at = 0; at < 3; at++) napi_delete_reference(env, background->arguments[at]);
    if (--engine->jobs_in_flight == 0) napi_unref_threadsafe_function(env, engine->on_done);
    (problem ? napi_reject_deferred : napi_resolve_deferred)(env, background->promise, outcome);
  }
  free(problem);
  free_job(&background->job);
  free(background);
}

static void notify(void *engine, Job *job) {
  napi_call_threadsafe_function(((Engine *)engine)->on_done, job, napi_tsfn_nonblocking);
}

static void stop_runner(void *engine) { runner_stop(&((Engine *)engine)->runner); }

static void finalize_engine(napi_env env, void *engine, void *hint) { free(engine); }

static napi_value start_engine(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  char *problem = runtime_start(integer_of(env, args[0]));
  if (problem) return throw_problem(env, problem);
  Engine *engine = calloc(1, sizeof *engine);
  if (!engine || !runner_start(&engine->runner, notify, engine)) {
    throw_errno(env);
    free(engine);
    return NULL;
  }
  napi_value name;
  napi_create_string_utf8(env, "tsrun:engine", NAPI_AUTO_LENGTH, &name);
  napi_create_threadsafe_function(env, NULL, NULL, name, 0, 1, engine, finalize_engine, engine, settle,
                                  &engine->on_done);
  napi_unref_threadsafe_function(env, engine->on_done);
  // Hooks run last to first, so the thread has ended before the function and the sessions that it uses are freed.
  napi_add_env_cleanup_hook(env, stop_runner, engine);
  return external(env, engine);
}

static napi_value stop_engine(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  stop_runner(pointer_of(env, args[0]));
  return NULL;
}

// Advises the kernel on the pages that lie wholly within an ArrayBuffer. It is only advice, so failure is no error.
static napi_value advise(napi_env env, napi_callback_info info, int advice) {
  ARGUMENTS(1);
  void *data = NULL;
  size_t size = 0;
  napi_get_arraybuffer_info(env, args[0], &data, &size);
  uintptr_t page = sysconf(_SC_PAGESIZE);
  uintptr_t start = ((uintptr_t)data + page - 1) / page * page, end = ((uintptr_t)data + size) / page * page;
  if (start < end) madvise((void *)start, end - start, advice);
  return NULL;
}

static napi_value use_huge_pages(napi_env env, napi_callback_info info) { return advise(env, info, MADV_HUGEPAGE); }

static napi_value discard_pages(napi_env env, napi_callback_info info) { return advise(env, info, MADV_DONTNEED); }

static napi_value aligned_start(napi_env env, napi_callback_info info) {
  ARGUMENTS(2);
  void *data = NULL;
  napi_get_arraybuffer_info(env, args[0], &data, NULL);
  napi_value offset = NULL;
  napi_create_uint32(env, -(uintptr_t)data & (integer_of(env, args[1]) - 1), &offset);
  return offset;
}

void export_engine(napi_env env, napi_value exports) {
  const napi_property_descriptor functions[] = {
      {.utf8name = "startEngine", .method = start_engine, .attributes = napi_default_method},
      {.utf8name = "stopEngine", .method = stop_engine, .attributes = napi_default_method},
      {.utf8name = "openSession", .method = open_session, .attributes = napi_default_method},
      {.utf8name = "openFused", .method = open_fused, .attributes = napi_default_method},
      {.utf8name = "openKernel", .method = open_kernel, .attributes = napi_default_method},
      {.utf8name = "shareThreads", .method = share_threads, .attributes = napi_default_method},
      {.utf8name = "runSessions", .method = run_sessions, .attributes = napi_default_method},
      {.utf8name = "runSessionsInBackground", .method = run_sessions_in_background, .attributes = napi_default_method},
      {.utf8name = "alignedStart", .method = aligned_start, .attributes = napi_default_method},
      {.utf8name = "useHugePages", .method = use_huge_pages, .attributes = napi_default_method},
      {.utf8name = "discardPages", .method = discard_pages, .attributes = napi_default_method},
  };
  napi_define_properties(env, exports, sizeof functions / sizeof *functions, functions);
  export_gpu_functions(env, exports);
}
