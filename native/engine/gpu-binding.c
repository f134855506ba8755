// The engine's Node-API functions for GPUs. src/train/engine/run/addon.ts declares them.
#include "binding.h"
#include "gpu.h"
#include "vulkan.h"

typedef struct {
  napi_env env;
  napi_value items;
} List;

static List new_list(napi_env env) {
  List list = {env, NULL};
  napi_create_array(env, &list.items);
  return list;
}

static void append(List *list, napi_value item) {
  napi_set_element(list->env, list->items, length_of(list->env, list->items), item);
}

static napi_value text_of(napi_env env, const char *text) {
  napi_value value = NULL;
  napi_create_string_utf8(env, text, NAPI_AUTO_LENGTH, &value);
  return value;
}

static napi_value open_gpu_session(napi_env env, napi_callback_info info) {
  ARGUMENTS(4);
  Session *session = read_session(env, args);
  size_t size;
  const char *model = bytes_of(env, args[0], &size);
  return session ? give_session(env, session, gpu_session_open(session, model, size, integer_of(env, args[3]))) : NULL;
}

static napi_value close_gpu_session(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  session_close(pointer_of(env, args[0]));
  return NULL;
}

static void append_name(void *list, const char *name) { append(list, text_of(((List *)list)->env, name)); }

static napi_value list_cpu_nodes(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  List names = new_list(env);
  char *problem = gpu_session_list_cpu_nodes(pointer_of(env, args[0]), append_name, &names);
  return problem ? throw_problem(env, problem) : names.items;
}

static bool read_bindings(napi_env env, const Session *session, napi_value list, Binding *bindings) {
  for (size_t at = 0; at < session->port_count; at++) {
    napi_value item = item_of(env, list, at);
    bool is_array = false;
    size_t bytes = 0;
    napi_is_typedarray(env, item, &is_array);
    if (is_array)
      bindings[at].array = bytes_of(env, item, &bytes);
    else if (at < session->input_count && !(bindings[at].tensor = pointer_of(env, item)))
      return false;
    if (is_array && bytes != session->ports[at].bytes) return false;
  }
  return true;
}

static napi_value run_gpu_session(napi_env env, napi_callback_info info) {
  ARGUMENTS(2);
  const Session *session = pointer_of(env, args[0]);
  Binding *bindings = calloc(session->port_count, sizeof *bindings);
  if (!bindings) return throw_errno(env);
  if (!read_bindings(env, session, args[1], bindings)) {
    free(bindings);
    napi_throw_error(env, NULL, "an array is missing or has the wrong size; was its buffer transferred?");
    return NULL;
  }
  char *problem = gpu_session_run(session, bindings);
  List made = new_list(env);
  for (size_t at = session->input_count; at < session->port_count; at++) {
    if (bindings[at].tensor) append(&made, external(env, bindings[at].tensor));
  }
  free(bindings);
  return problem ? throw_problem(env, problem) : made.items;
}

static napi_value free_gpu_tensor(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  gpu_tensor_free(pointer_of(env, args[0]));
  return NULL;
}

static void append_adapter(void *list, const char *name, bool is_software) {
  napi_env env = ((List *)list)->env;
  napi_value adapter, flag;
  napi_create_object(env, &adapter);
  napi_get_boolean(env, is_software, &flag);
  napi_set_named_property(env, adapter, "name", text_of(env, name));
  napi_set_named_property(env, adapter, "isSoftware", flag);
  append(list, adapter);
}

static napi_value list_vulkan_adapters(napi_env env, napi_callback_info info) {
  List adapters = new_list(env);
  vulkan_list_adapters(append_adapter, &adapters);
  return adapters.items;
}

void export_gpu_functions(napi_env env, napi_value exports) {
  const napi_property_descriptor functions[] = {
      {.utf8name = "openGpuSession", .method = open_gpu_session, .attributes = napi_default_method},
      {.utf8name = "closeGpuSession", .method = close_gpu_session, .attributes = napi_default_method},
      {.utf8name = "listCpuNodes", .method = list_cpu_nodes, .attributes = napi_default_method},
      {.utf8name = "runGpuSession", .method = run_gpu_session, .attributes = napi_default_method},
      {.utf8name = "freeGpuTensor", .method = free_gpu_tensor, .attributes = napi_default_method},
      {.utf8name = "listVulkanAdapters", .method = list_vulkan_adapters, .attributes = napi_default_method},
  };
  napi_define_properties(env, exports, sizeof functions / sizeof *functions, functions);
}
