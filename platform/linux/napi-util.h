// Node-API helpers for our addons. A reader that returns false has thrown: its caller returns NULL.
#pragma once

#ifndef NAPI_VERSION
#define NAPI_VERSION 8
#endif
#include <errno.h>
#include <node_api.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>

// Declares `argv` with `count` arguments. Those that the caller left out are undefined.
#define ARGUMENTS(count)  \
  napi_value argv[count]; \
  napi_get_cb_info(env, info, &(size_t){count}, argv, NULL, NULL)

// An entry for napi_define_properties.
#define FUNCTION(name, function) {name, NULL, function, NULL, NULL, NULL, napi_enumerable, NULL}
#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

typedef struct {
  uint8_t *data;
  size_t length;
} bytes_t;

static inline bool reject(napi_env env, const char *expected) {
  napi_throw_type_error(env, "ERR_INVALID_ARG_TYPE", expected);
  return false;
}

static inline napi_value make_int(napi_env env, int64_t number) {
  napi_value value = NULL;
  napi_create_int64(env, number, &value);
  return value;
}

static inline napi_value make_string(napi_env env, const char *text) {
  napi_value value = NULL;
  napi_create_string_utf8(env, text, NAPI_AUTO_LENGTH, &value);
  return value;
}

// From libuv, which Node exports.
extern char *uv_err_name_r(int error, char *buffer, size_t size);

// Throws an Error whose `code` is the errno's name, such as "EPERM". Returns NULL.
static inline napi_value throw_errno(napi_env env, const char *call, int number) {
  char code[48], message[256];
  snprintf(message, sizeof message, "%s: %s", call, strerror(number));
  napi_throw_error(env, uv_err_name_r(-number, code, sizeof code), message);
  return NULL;
}

static inline bool is_undefined(napi_env env, napi_value value) {
  napi_valuetype type;
  return napi_typeof(env, value, &type) == napi_ok && type == napi_undefined;
}

static inline bool read_whole(napi_env env, napi_value value, double min, double max, double *out) {
  bool in_range = napi_get_value_double(env, value, out) == napi_ok && *out >= min && *out <= max;
  return (in_range && *out == (double)(int64_t)*out) || reject(env, "Expected a whole number in range");
}

static inline bool read_int(napi_env env, napi_value value, int *out) {
  double number;
  if (!read_whole(env, value, INT32_MIN, INT32_MAX, &number)) return false;
  *out = (int)number;
  return true;
}

static inline bool read_uint(napi_env env, napi_value value, uint32_t *out) {
  double number;
  if (!read_whole(env, value, 0, UINT32_MAX, &number)) return false;
  *out = (uint32_t)number;
  return true;
}

static inline bool read_bool(napi_env env, napi_value value, bool *out) {
  return napi_get_value_bool(env, value, out) == napi_ok || reject(env, "Expected a boolean");
}

// Refuses a string that does not fit in `size` bytes with its terminator.
static inline bool read_string(napi_env env, napi_value value, char *out, size_t size) {
  size_t length;
  if (napi_get_value_string_utf8(env, value, NULL, 0, &length) != napi_ok) return reject(env, "Expected a string");
  if (length >= size) return reject(env, "The string is too long");
  napi_get_value_string_utf8(env, value, out, size, &length);
  return true;
}

// The memory of any typed array, shared or not. `length` is in bytes.
static inline bool read_bytes(napi_env env, napi_value value, bytes_t *out) {
  static const uint8_t element_size[] = {1, 1, 1, 2, 2, 4, 4, 4, 8, 8, 8};
  napi_typedarray_type type = (napi_typedarray_type)COUNT_OF(element_size);
  size_t count;
  void *data;
  napi_status status = napi_get_typedarray_info(env, value, &type, &count, &data, NULL, NULL);
  if (status != napi_ok || (size_t)type >= COUNT_OF(element_size)) return reject(env, "Expected a typed array");
  *out = (bytes_t){data, count * element_size[type]};
  return true;
}

// As read_bytes, but undefined gives no bytes.
static inline bool read_optional_bytes(napi_env env, napi_value value, bytes_t *out) {
  *out = (bytes_t){NULL, 0};
  return is_undefined(env, value) || read_bytes(env, value, out);
}
