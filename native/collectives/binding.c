// The Node-API face of the collectives. src/worker/transport/addon.ts declares it and is its only caller.
#include <stdlib.h>

#include "../napi.h"
#include "driver.h"
#include "reduce.h"

// JavaScript holds these as externals, and must not use one again after `stop` or `closeStream`.
typedef struct {
  Driver driver;
  napi_threadsafe_function on_finished;
} Binding;

static Driver *driver_of(napi_env env, napi_value value) { return &((Binding *)pointer_of(env, value))->driver; }

static napi_value boolean(napi_env env, bool value) {
  napi_value result = NULL;
  napi_get_boolean(env, value, &result);
  return result;
}

static void notify(void *binding) {
  napi_call_threadsafe_function(((Binding *)binding)->on_finished, NULL, napi_tsfn_nonblocking);
}

static void destroy(void *argument) {
  Binding *binding = argument;
  driver_stop(&binding->driver);
  napi_release_threadsafe_function(binding->on_finished, napi_tsfn_abort);
  free(binding);
}

static napi_value start(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  Binding *binding = malloc(sizeof *binding);
  if (!binding || !driver_start(&binding->driver, notify, binding)) {
    throw_errno(env);
    free(binding);
    return NULL;
  }
  napi_value name;
  napi_create_string_utf8(env, "tsrun:collectives", NAPI_AUTO_LENGTH, &name);
  napi_create_threadsafe_function(env, args[0], NULL, name, 0, 1, NULL, NULL, NULL, NULL, &binding->on_finished);
  napi_unref_threadsafe_function(env, binding->on_finished);
  napi_add_env_cleanup_hook(env, destroy, binding);
  return external(env, binding);
}

static napi_value stop(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  Binding *binding = pointer_of(env, args[0]);
  napi_remove_env_cleanup_hook(env, destroy, binding);
  destroy(binding);
  return NULL;
}

static napi_value open_stream(napi_env env, napi_callback_info info) {
  ARGUMENTS(3);
  Stream *stream = stream_open((Status *)bytes_of(env, args[1], NULL), integer_of(env, args[2]));
  if (!stream) return throw_errno(env);
  driver_add_stream(driver_of(env, args[0]), stream);
  return external(env, stream);
}

static napi_value close_stream(napi_env env, napi_callback_info info) {
  ARGUMENTS(2);
  driver_close_stream(driver_of(env, args[0]), pointer_of(env, args[1]));
  return NULL;
}

static napi_value attach(napi_env env, napi_callback_info info) {
  ARGUMENTS(7);
  Link *link =
      link_open(integer_of(env, args[3]), integer_of(env, args[4]), integer_of(env, args[5]), integer_of(env, args[6]));
  if (!link) return throw_errno(env);
  driver_attach(driver_of(env, args[0]), pointer_of(env, args[1]), integer_of(env, args[2]), link);
  return NULL;
}

// A SharedArrayBuffer can be neither transferred nor shrunk.
static Pin *pin_array(napi_env env, napi_value array) {
  napi_value buffer = NULL;
  bool is_plain = false;
  napi_get_typedarray_info(env, array, NULL, NULL, NULL, &buffer, NULL);
  if (buffer) napi_is_arraybuffer(env, buffer, &is_plain);
  return is_plain ? pin(buffer) : NULL;
}

static napi_value submit(napi_env env, napi_callback_info info) {
  ARGUMENTS(5);
  Call call = {.plan = (const Plan *)bytes_of(env, args[2], NULL)};
  call.buffers[INPUT] = bytes_of(env, args[3], &call.sizes[INPUT]);
  call.buffers[OUTPUT] = bytes_of(env, args[4], &call.sizes[OUTPUT]);
  call.pins[INPUT] = pin_array(env, args[3]);
  call.pins[OUTPUT] = call.buffers[OUTPUT] == call.buffers[INPUT] && call.sizes[INPUT] ? NULL : pin_array(env, args[4]);
  Submission submission = driver_submit(driver_of(env, args[0]), pointer_of(env, args[1]), call);
  if (submission != OUT_OF_MEMORY) return boolean(env, submission == SUBMITTED_AMONG_OTHERS);
  unpin(call.pins[INPUT]);
  unpin(call.pins[OUTPUT]);
  errno = ENOMEM;
  return throw_errno(env);
}

static napi_value take_turn(napi_env env, napi_callback_info info) {
  ARGUMENTS(2);
  bool is_idle = false;
  napi_get_value_bool(env, args[1], &is_idle);
  return boolean(env, driver_take_turn(driver_of(env, args[0]), is_idle));
}

static napi_value create_segment(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  int segment = segment_create("/dev/shm", integer_of(env, args[0]));
  if (segment < 0) return throw_errno(env);
  napi_value descriptor;
  napi_create_int32(env, segment, &descriptor);
  return descriptor;
}

void export_collectives(napi_env env, napi_value exports) {
  napi_value instructions;
  napi_create_string_utf8(env, vector_instructions(), NAPI_AUTO_LENGTH, &instructions);
  const napi_property_descriptor members[] = {
      {.utf8name = "start", .method = start},
      {.utf8name = "stop", .method = stop},
      {.utf8name = "openStream", .method = open_stream},
      {.utf8name = "closeStream", .method = close_stream},
      {.utf8name = "attach", .method = attach},
      {.utf8name = "submit", .method = submit},
      {.utf8name = "takeTurn", .method = take_turn},
      {.utf8name = "createSegment", .method = create_segment},
      {.utf8name = "pinsArrays", .value = boolean(env, can_pin())},
      {.utf8name = "vectorInstructions", .value = instructions},
  };
  napi_define_properties(env, exports, sizeof members / sizeof *members, members);
}
