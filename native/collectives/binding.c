// The Node-API face of the collectives. src/worker/transport/addon.ts declares it and is its only caller.
#include <stdlib.h>

#include "../napi.h"
#include "driver.h"
#include "reduce.h"

// JavaScript holds these as externals, and must not use one again after `stop` or `closeLane`.
typedef struct {
  Driver driver;
  napi_threadsafe_function on_finished;
} Engine;

static Driver *driver_of(napi_env env, napi_value value) { return &((Engine *)pointer_of(env, value))->driver; }

static void notify(void *engine) {
  napi_call_threadsafe_function(((Engine *)engine)->on_finished, NULL, napi_tsfn_nonblocking);
}

static void destroy(void *argument) {
  Engine *engine = argument;
  driver_stop(&engine->driver);
  napi_release_threadsafe_function(engine->on_finished, napi_tsfn_abort);
  free(engine);
}

static napi_value start(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  Engine *engine = malloc(sizeof *engine);
  if (!engine || !driver_start(&engine->driver, notify, engine)) {
    throw_errno(env);
    free(engine);
    return NULL;
  }
  napi_value name;
  napi_create_string_utf8(env, "tsrun:collectives", NAPI_AUTO_LENGTH, &name);
  napi_create_threadsafe_function(env, args[0], NULL, name, 0, 1, NULL, NULL, NULL, NULL, &engine->on_finished);
  napi_unref_threadsafe_function(env, engine->on_finished);
  napi_add_env_cleanup_hook(env, destroy, engine);
  return external(env, engine);
}

static napi_value stop(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  Engine *engine = pointer_of(env, args[0]);
  napi_remove_env_cleanup_hook(env, destroy, engine);
  destroy(engine);
  return NULL;
}

static napi_value open_lane(napi_env env, napi_callback_info info) {
  ARGUMENTS(3);
  Lane *lane = lane_open((Status *)bytes_of(env, args[1], NULL), integer_of(env, args[2]));
  if (!lane) return throw_errno(env);
  driver_add_lane(driver_of(env, args[0]), lane);
  return external(env, lane);
}

static napi_value close_lane(napi_env env, napi_callback_info info) {
  ARGUMENTS(2);
  driver_close_lane(driver_of(env, args[0]), pointer_of(env, args[1]));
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

static napi_value submit(napi_env env, napi_callback_info info) {
  ARGUMENTS(5);
  Call call = {.plan = (const Plan *)bytes_of(env, args[2], NULL)};
  call.buffers[INPUT] = bytes_of(env, args[3], &call.sizes[INPUT]);
  call.buffers[OUTPUT] = bytes_of(env, args[4], &call.sizes[OUTPUT]);
  if (driver_submit(driver_of(env, args[0]), pointer_of(env, args[1]), call)) return NULL;
  errno = ENOMEM;
  return throw_errno(env);
}

static napi_value take_turn(napi_env env, napi_callback_info info) {
  ARGUMENTS(2);
  bool is_idle = false;
  napi_get_value_bool(env, args[1], &is_idle);
  napi_value again;
  napi_get_boolean(env, driver_take_turn(driver_of(env, args[0]), is_idle), &again);
  return again;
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
      {.utf8name = "openLane", .method = open_lane},
      {.utf8name = "closeLane", .method = close_lane},
      {.utf8name = "attach", .method = attach},
      {.utf8name = "submit", .method = submit},
      {.utf8name = "takeTurn", .method = take_turn},
      {.utf8name = "createSegment", .method = create_segment},
      {.utf8name = "vectorInstructions", .value = instructions},
  };
  napi_define_properties(env, exports, sizeof members / sizeof *members, members);
}
