// The system calls that Node lacks. system.ts holds their types and describes them.
#include <linux/filter.h>
#include <malloc.h>
#include <net/if.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

#include "napi-util.h"

#define HUGE_PAGE ((uintptr_t)2 << 20)
#define MAX_CPUS 8192
// A multiple of every page size, and more than an ioctl number can ask for.
#define SCRATCH 65536

void export_watch(napi_env env, napi_value exports);

static napi_value result_of(napi_env env, const char *call, int64_t result) {
  return result < 0 ? throw_errno(env, call, errno) : make_int(env, result);
}

// A call that would block is routine, so it gives -1 and does not throw.
static napi_value transferred(napi_env env, const char *call, ssize_t result) {
  return result < 0 && errno == EAGAIN ? make_int(env, -1) : result_of(env, call, result);
}

static napi_value js_socket(napi_env env, napi_callback_info info) {
  ARGUMENTS(3);
  int domain, type, protocol;
  if (!read_int(env, argv[0], &domain) || !read_int(env, argv[1], &type) || !read_int(env, argv[2], &protocol))
    return NULL;
  return result_of(env, "socket", socket(domain, type | SOCK_NONBLOCK | SOCK_CLOEXEC, protocol));
}

static napi_value js_close(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  int fd;
  return read_int(env, argv[0], &fd) ? result_of(env, "close", close(fd)) : NULL;
}

static bool read_fd_and_bytes(napi_env env, napi_callback_info info, int *fd, bytes_t *bytes) {
  ARGUMENTS(2);
  return read_int(env, argv[0], fd) && read_bytes(env, argv[1], bytes);
}

static napi_value js_bind(napi_env env, napi_callback_info info) {
  int fd;
  bytes_t address;
  if (!read_fd_and_bytes(env, info, &fd, &address)) return NULL;
  return result_of(env, "bind", bind(fd, (struct sockaddr *)address.data, address.length));
}

static napi_value js_connect(napi_env env, napi_callback_info info) {
  int fd;
  bytes_t address;
  if (!read_fd_and_bytes(env, info, &fd, &address)) return NULL;
  int result = connect(fd, (struct sockaddr *)address.data, address.length);
  return result < 0 && errno == EINPROGRESS ? make_int(env, -1) : result_of(env, "connect", result);
}

static napi_value js_getsockname(napi_env env, napi_callback_info info) {
  int fd;
  bytes_t address;
  if (!read_fd_and_bytes(env, info, &fd, &address)) return NULL;
  socklen_t length = address.length;
  if (getsockname(fd, (struct sockaddr *)address.data, &length) < 0) return throw_errno(env, "getsockname", errno);
  return make_int(env, length);
}

static napi_value js_read(napi_env env, napi_callback_info info) {
  int fd;
  bytes_t bytes;
  if (!read_fd_and_bytes(env, info, &fd, &bytes)) return NULL;
  return transferred(env, "read", read(fd, bytes.data, bytes.length));
}

static napi_value js_write(napi_env env, napi_callback_info info) {
  int fd;
  bytes_t bytes;
  if (!read_fd_and_bytes(env, info, &fd, &bytes)) return NULL;
  return transferred(env, "write", write(fd, bytes.data, bytes.length));
}

typedef struct {
  int fd, level, name;
  bytes_t value;
} option_t;

static bool read_option(napi_env env, napi_callback_info info, option_t *option) {
  ARGUMENTS(4);
  return read_int(env, argv[0], &option->fd) && read_int(env, argv[1], &option->level) &&
         read_int(env, argv[2], &option->name) && read_bytes(env, argv[3], &option->value);
}

static napi_value js_setsockopt(napi_env env, napi_callback_info info) {
  option_t o;
  if (!read_option(env, info, &o)) return NULL;
  return result_of(env, "setsockopt", setsockopt(o.fd, o.level, o.name, o.value.data, o.value.length));
}

static napi_value js_receive_nothing(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  int32_t fd;
  if (!read_int(env, argv[0], &fd)) return NULL;
  struct sock_filter keep_nothing = BPF_STMT(BPF_RET | BPF_K, 0);
  struct sock_fprog program = {1, &keep_nothing};
  return result_of(env, "setsockopt", setsockopt(fd, SOL_SOCKET, SO_ATTACH_FILTER, &program, sizeof program));
}

static napi_value js_attach_filter(napi_env env, napi_callback_info info) {
  int fd;
  bytes_t code;
  if (!read_fd_and_bytes(env, info, &fd, &code)) return NULL;
  size_t count = code.length / sizeof(struct sock_filter);
  if (count > BPF_MAXINSNS) return throw_errno(env, "setsockopt", EINVAL);
  struct sock_fprog program = {count, (struct sock_filter *)code.data};
  return result_of(env, "setsockopt", setsockopt(fd, SOL_SOCKET, SO_ATTACH_FILTER, &program, sizeof program));
}

static napi_value js_getsockopt(napi_env env, napi_callback_info info) {
  option_t o;
  if (!read_option(env, info, &o)) return NULL;
  socklen_t length = o.value.length;
  if (getsockopt(o.fd, o.level, o.name, o.value.data, &length) < 0) return throw_errno(env, "getsockopt", errno);
  return make_int(env, length);
}

// Reads the arguments (fd, data, address?, control?).
static bool read_message(napi_env env, napi_value *argv, int *fd, struct iovec *part, struct msghdr *message) {
  bytes_t data, address, control;
  if (!read_int(env, argv[0], fd) || !read_bytes(env, argv[1], &data) ||
      !read_optional_bytes(env, argv[2], &address) || !read_optional_bytes(env, argv[3], &control))
    return false;
  *part = (struct iovec){data.data, data.length};
  *message = (struct msghdr){.msg_name = address.data, .msg_namelen = address.length,
                             .msg_iov = part, .msg_iovlen = 1,
                             .msg_control = control.data, .msg_controllen = control.length};
  return true;
}

static napi_value js_sendmsg(napi_env env, napi_callback_info info) {
  ARGUMENTS(4);
  int fd;
  struct iovec part;
  struct msghdr message;
  if (!read_message(env, argv, &fd, &part, &message)) return NULL;
  return transferred(env, "sendmsg", sendmsg(fd, &message, MSG_NOSIGNAL | MSG_DONTWAIT));
}

static napi_value js_recvmsg(napi_env env, napi_callback_info info) {
  ARGUMENTS(4);
  int fd;
  struct iovec part;
  struct msghdr message;
  if (!read_message(env, argv, &fd, &part, &message)) return NULL;
  if (message.msg_control) memset(message.msg_control, 0, message.msg_controllen);
  return transferred(env, "recvmsg", recvmsg(fd, &message, MSG_DONTWAIT));
}

// The kernel is not told the length of an ioctl's argument. It therefore works on a copy that ends at an
// inaccessible page, so that too short an array cannot corrupt the heap.
static napi_value guarded_ioctl(napi_env env, int fd, uint32_t request, bytes_t data, struct ifreq *via) {
  if (data.length == 0 || data.length > SCRATCH) return throw_errno(env, "ioctl", EINVAL);
  uint8_t *copy = mmap(NULL, 2 * SCRATCH, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (copy == MAP_FAILED) return throw_errno(env, "mmap", errno);
  mprotect(copy + SCRATCH, SCRATCH, PROT_NONE);
  memcpy(copy, data.data, data.length);
  if (via) via->ifr_data = (void *)copy;
  napi_value result = result_of(env, "ioctl", ioctl(fd, request, via ? (void *)via : copy));
  memcpy(data.data, copy, data.length);
  munmap(copy, 2 * SCRATCH);
  return result;
}

static napi_value js_ioctl(napi_env env, napi_callback_info info) {
  ARGUMENTS(4);
  int fd;
  uint32_t request;
  bytes_t data;
  if (!read_int(env, argv[0], &fd) || !read_uint(env, argv[1], &request) || !read_bytes(env, argv[2], &data))
    return NULL;
  if (is_undefined(env, argv[3])) return guarded_ioctl(env, fd, request, data, NULL);
  struct ifreq via = {0};
  if (!read_string(env, argv[3], via.ifr_name, sizeof via.ifr_name)) return NULL;
  return guarded_ioctl(env, fd, request, data, &via);
}

static napi_value js_get_affinity(napi_env env, napi_callback_info info) {
  (void)info;
  cpu_set_t set[MAX_CPUS / CPU_SETSIZE];
  if (sched_getaffinity(0, sizeof set, set) < 0) return throw_errno(env, "sched_getaffinity", errno);
  napi_value cpus = NULL;
  napi_create_array(env, &cpus);
  for (uint32_t cpu = 0, count = 0; cpu < MAX_CPUS; cpu++)
    if (CPU_ISSET_S(cpu, sizeof set, set)) napi_set_element(env, cpus, count++, make_int(env, cpu));
  return cpus;
}

static napi_value js_set_affinity(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  uint32_t count, cpu;
  if (napi_get_array_length(env, argv[0], &count) != napi_ok) return reject(env, "Expected an array"), NULL;
  cpu_set_t set[MAX_CPUS / CPU_SETSIZE];
  CPU_ZERO_S(sizeof set, set);
  for (uint32_t i = 0; i < count; i++) {
    napi_value element;
    if (napi_get_element(env, argv[0], i, &element) != napi_ok || !read_uint(env, element, &cpu)) return NULL;
    if (cpu >= MAX_CPUS) return throw_errno(env, "sched_setaffinity", EINVAL);
    CPU_SET_S(cpu, sizeof set, set);
  }
  return result_of(env, "sched_setaffinity", sched_setaffinity(0, sizeof set, set));
}

static napi_value js_advise_huge_pages(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  bytes_t memory;
  if (!read_bytes(env, argv[0], &memory)) return NULL;
  uintptr_t start = ((uintptr_t)memory.data + HUGE_PAGE - 1) & ~(HUGE_PAGE - 1);
  uintptr_t end = ((uintptr_t)memory.data + memory.length) & ~(HUGE_PAGE - 1);
  bool advised = start < end && madvise((void *)start, end - start, MADV_HUGEPAGE) == 0;
  return make_int(env, advised ? end - start : 0);
}

static napi_value js_trim_memory(napi_env env, napi_callback_info info) {
  (void)env, (void)info;
#ifdef __GLIBC__
  // malloc_trim skips the end of a thread's arena, where by default free() comes to leave up to 64 MB.
  mallopt(M_TRIM_THRESHOLD, 1 << 20);
  malloc_trim(0);
#endif
  return NULL;
}

static napi_value js_alignment_of(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  bytes_t memory;
  return read_bytes(env, argv[0], &memory) ? make_int(env, (uintptr_t)memory.data % HUGE_PAGE) : NULL;
}

NAPI_MODULE_INIT() {
  const napi_property_descriptor functions[] = {
      FUNCTION("socket", js_socket),
      FUNCTION("close", js_close),
      FUNCTION("bind", js_bind),
      FUNCTION("connect", js_connect),
      FUNCTION("getsockname", js_getsockname),
      FUNCTION("read", js_read),
      FUNCTION("write", js_write),
      FUNCTION("setsockopt", js_setsockopt),
      FUNCTION("getsockopt", js_getsockopt),
      FUNCTION("receiveNothing", js_receive_nothing),
      FUNCTION("attachFilter", js_attach_filter),
      FUNCTION("sendmsg", js_sendmsg),
      FUNCTION("recvmsg", js_recvmsg),
      FUNCTION("ioctl", js_ioctl),
      FUNCTION("getAffinity", js_get_affinity),
      FUNCTION("setAffinity", js_set_affinity),
      FUNCTION("adviseHugePages", js_advise_huge_pages),
      FUNCTION("trimMemory", js_trim_memory),
      FUNCTION("alignmentOf", js_alignment_of),
  };
  napi_define_properties(env, exports, COUNT_OF(functions), functions);
  export_watch(env, exports);
  return exports;
}
