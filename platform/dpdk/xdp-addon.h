#pragma once

#include "napi-util.h"

static inline napi_value property(napi_env env, napi_value object, const char *name) {
  napi_value value = NULL;
  napi_get_named_property(env, object, name, &value);
  return value;
}

void define_xdp_functions(napi_env env, napi_value exports);
