// The calls that set up XDP. They need no DPDK, so a failure leaves the way open for packet sockets.
#include "xdp-addon.h"

#include <linux/bpf.h>
#include <linux/if_link.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "xdp-socket.h"

// BPF_F_XDP_HAS_FRAGS, from Linux 5.18.
#define TAKES_PIECES (1 << 5)

// The kernel refuses an attribute whose unused bytes are not zero.
#define BPF_ATTRIBUTE(name) \
  union bpf_attr name;      \
  memset(&name, 0, sizeof name)

static napi_value bpf(napi_env env, const char *step, enum bpf_cmd command, union bpf_attr *attribute) {
  long result = syscall(SYS_bpf, command, attribute, sizeof *attribute);
  return result < 0 ? throw_errno(env, step, errno) : make_int(env, result);
}

static napi_value create_map(napi_env env, napi_callback_info info) {
  ARGUMENTS(4);
  BPF_ATTRIBUTE(map);
  map.value_size = sizeof(uint32_t);
  if (!read_uint(env, argv[0], &map.map_type) || !read_uint(env, argv[1], &map.key_size) ||
      !read_uint(env, argv[2], &map.max_entries) || !read_uint(env, argv[3], &map.map_flags)) {
    return NULL;
  }
  return bpf(env, "make a BPF map", BPF_MAP_CREATE, &map);
}

static napi_value set_in_map(napi_env env, napi_callback_info info) {
  ARGUMENTS(3);
  BPF_ATTRIBUTE(change);
  bytes_t key;
  uint32_t value;
  if (!read_uint(env, argv[0], &change.map_fd) || !read_bytes(env, argv[1], &key)) return NULL;
  change.key = (uintptr_t)key.data;
  if (is_undefined(env, argv[2])) return bpf(env, "remove from a BPF map", BPF_MAP_DELETE_ELEM, &change);
  change.value = (uintptr_t)&value;
  return read_uint(env, argv[2], &value) ? bpf(env, "add to a BPF map", BPF_MAP_UPDATE_ELEM, &change) : NULL;
}

static napi_value load_program(napi_env env, napi_callback_info info) {
  ARGUMENTS(2);
  BPF_ATTRIBUTE(program);
  bytes_t code;
  bool in_pieces;
  if (!read_bytes(env, argv[0], &code) || !read_bool(env, argv[1], &in_pieces)) return NULL;
  program.prog_type = BPF_PROG_TYPE_XDP;
  program.expected_attach_type = BPF_XDP;
  program.prog_flags = in_pieces ? TAKES_PIECES : 0;
  program.insns = (uintptr_t)code.data;
  program.insn_cnt = code.length / sizeof(struct bpf_insn);
  program.license = (uintptr_t) "Apache-2.0";
  strcpy(program.prog_name, "maglev");
  return bpf(env, "load the XDP program", BPF_PROG_LOAD, &program);
}

static napi_value attach_program(napi_env env, napi_callback_info info) {
  ARGUMENTS(2);
  BPF_ATTRIBUTE(link);
  link.link_create.attach_type = BPF_XDP;
  link.link_create.flags = XDP_FLAGS_DRV_MODE;
  if (!read_uint(env, argv[0], &link.link_create.prog_fd) || !read_uint(env, argv[1], &link.link_create.target_ifindex)) {
    return NULL;
  }
  return bpf(env, "attach the XDP program", BPF_LINK_CREATE, &link);
}

static napi_value open_xdp_sockets(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  struct xdp_settings options;
  if (!read_uint(env, property(env, argv[0], "index"), &options.interface) ||
      !read_uint(env, property(env, argv[0], "sockets"), &options.sockets) ||
      !read_uint(env, property(env, argv[0], "threads"), &options.threads) ||
      !read_uint(env, property(env, argv[0], "chunkBytes"), &options.chunk_bytes) ||
      !read_bool(env, property(env, argv[0], "inPieces"), &options.in_pieces) ||
      !read_bool(env, property(env, argv[0], "finishChecksums"), &options.finish_checksums)) {
    return NULL;
  }
  if (options.threads == 0 || options.threads > options.sockets || options.sockets > MAX_XDP_SOCKETS) {
    return reject(env, "An option is out of range"), NULL;
  }
  int error = xdp_sockets_open(&options);
  if (error) return throw_errno(env, "open an AF_XDP socket", error);
  napi_value fds = NULL;
  napi_create_array(env, &fds);
  for (unsigned queue = 0; queue < options.sockets; queue++) {
    napi_set_element(env, fds, queue, make_int(env, xdp_socket_fd(queue)));
  }
  return fds;
}

void define_xdp_functions(napi_env env, napi_value exports) {
  napi_property_descriptor functions[] = {
      FUNCTION("createMap", create_map),         FUNCTION("setInMap", set_in_map),
      FUNCTION("loadProgram", load_program),     FUNCTION("attachProgram", attach_program),
      FUNCTION("openXdpSockets", open_xdp_sockets),
  };
  napi_define_properties(env, exports, COUNT_OF(functions), functions);
}
