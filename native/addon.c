// The addon's entry point. Each part adds its own functions to the exports.
#include "napi.h"

void export_collectives(napi_env env, napi_value exports);
void export_engine(napi_env env, napi_value exports);
void export_updates(napi_env env, napi_value exports);

NAPI_MODULE_INIT() {
  export_collectives(env, exports);
  export_engine(env, exports);
  export_updates(env, exports);
  return exports;
}
