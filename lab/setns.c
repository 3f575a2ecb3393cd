// Moves the calling thread into a network namespace, so that one process can hold many hosts' sockets.
#include <fcntl.h>
#include <limits.h>
#include <sched.h>
#include <unistd.h>

#include "napi-util.h"

static napi_value js_enter_network(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  char path[PATH_MAX];
  if (!read_string(env, argv[0], path, sizeof path)) return NULL;
  int fd = open(path, O_RDONLY | O_CLOEXEC);
  if (fd < 0) return throw_errno(env, "open", errno);
  int failure = setns(fd, CLONE_NEWNET) < 0 ? errno : 0;
  close(fd);
  return failure ? throw_errno(env, "setns", failure) : NULL;
}

NAPI_MODULE_INIT() {
  const napi_property_descriptor functions[] = {FUNCTION("enterNetwork", js_enter_network)};
  napi_define_properties(env, exports, COUNT_OF(functions), functions);
  return exports;
}
