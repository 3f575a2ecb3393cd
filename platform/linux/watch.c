// Calls a function from the event loop whenever a file descriptor is ready.
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

#include "napi-util.h"

// Node exports libuv, but node-api-headers does not describe it. This much is fixed throughout libuv 1.x.
enum { UV_READABLE = 1, UV_WRITABLE = 2, UV_POLL = 8 };
extern size_t uv_handle_size(int type);
extern int uv_poll_init(struct uv_loop_s *loop, void *handle, int fd);
extern int uv_poll_start(void *handle, int events, void (*callback)(void *handle, int status, int events));
extern void uv_unref(void *handle);
extern void uv_close(void *handle, void (*callback)(void *handle));

typedef struct watcher {
  struct watcher *next;
  // Our own duplicate, since libuv aborts if a descriptor is closed under it. -1 once stopped.
  int fd;
  int events;
  napi_env env;
  napi_ref callback;
  napi_async_cleanup_hook_handle cleanup;
  max_align_t handle[];
} watcher_t;

static _Thread_local watcher_t *watchers;

static watcher_t *watcher_of(void *handle) { return (watcher_t *)((char *)handle - offsetof(watcher_t, handle)); }

static void on_closed(void *handle) {
  napi_remove_async_cleanup_hook(watcher_of(handle)->cleanup);
  free(watcher_of(handle));
}

static void stop(int fd) {
  watcher_t **link = &watchers;
  while (*link && (*link)->fd != fd) link = &(*link)->next;
  watcher_t *watcher = *link;
  if (!watcher) return;
  *link = watcher->next;
  napi_delete_reference(watcher->env, watcher->callback);
  uv_close(watcher->handle, on_closed);
  close(fd);
  watcher->fd = -1;
}

static void on_thread_end(napi_async_cleanup_hook_handle cleanup, void *watcher) {
  (void)cleanup;
  stop(((watcher_t *)watcher)->fd);
}

static void on_ready(void *handle, int status, int events) {
  (void)events;
  watcher_t *watcher = watcher_of(handle);
  napi_env env = watcher->env;
  // libuv stops at a socket error. The callback's next read reports the error and clears it.
  if (status < 0) uv_poll_start(handle, watcher->events, on_ready);
  napi_handle_scope scope;
  napi_value callback, global, error;
  bool threw = false;
  napi_open_handle_scope(env, &scope);
  napi_get_reference_value(env, watcher->callback, &callback);
  napi_get_global(env, &global);
  napi_make_callback(env, NULL, global, callback, 0, NULL, NULL);
  napi_is_exception_pending(env, &threw);
  if (threw && napi_get_and_clear_last_exception(env, &error) == napi_ok) napi_fatal_exception(env, error);
  napi_close_handle_scope(env, scope);
}

static napi_value js_watch(napi_env env, napi_callback_info info) {
  ARGUMENTS(4);
  int fd;
  bool writable, keep_alive;
  napi_valuetype type;
  if (!read_int(env, argv[0], &fd) || !read_bool(env, argv[1], &writable) || !read_bool(env, argv[2], &keep_alive))
    return NULL;
  if (napi_typeof(env, argv[3], &type) != napi_ok || type != napi_function)
    return reject(env, "Expected a function"), NULL;

  struct uv_loop_s *loop;
  napi_get_uv_event_loop(env, &loop);
  int copy = fcntl(fd, F_DUPFD_CLOEXEC, 3);
  if (copy < 0) return throw_errno(env, "watch", errno);
  watcher_t *watcher = calloc(1, sizeof *watcher + uv_handle_size(UV_POLL));
  int status = watcher ? uv_poll_init(loop, watcher->handle, copy) : -ENOMEM;
  if (status < 0) {
    close(copy);
    free(watcher);
    return throw_errno(env, "watch", -status);
  }
  watcher->next = watchers;
  watcher->fd = copy;
  watcher->events = writable ? UV_WRITABLE : UV_READABLE;
  watcher->env = env;
  watchers = watcher;
  napi_create_reference(env, argv[3], 1, &watcher->callback);
  napi_add_async_cleanup_hook(env, on_thread_end, watcher, &watcher->cleanup);
  uv_poll_start(watcher->handle, watcher->events, on_ready);
  if (!keep_alive) uv_unref(watcher->handle);
  return make_int(env, copy);
}

static napi_value js_unwatch(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  int id;
  if (read_int(env, argv[0], &id)) stop(id);
  return NULL;
}

void export_watch(napi_env env, napi_value exports) {
  const napi_property_descriptor functions[] = {FUNCTION("watch", js_watch), FUNCTION("unwatch", js_unwatch)};
  napi_define_properties(env, exports, COUNT_OF(functions), functions);
}
