// The functions that JavaScript calls. platform/dpdk/addon.ts has their types.
#include <rte_ethdev.h>
#include <rte_version.h>
#include <stdlib.h>

#include "device-monitor.h"
#include "queue.h"
#include "xdp-addon.h"

#define MAX_EAL_ARGUMENTS 96
#define DEFAULT_RING 1024

static void set_int(napi_env env, napi_value object, const char *name, int64_t number) {
  napi_set_named_property(env, object, name, make_int(env, number));
}

static void set_bool(napi_env env, napi_value object, const char *name, bool truth) {
  napi_value value = NULL;
  napi_get_boolean(env, truth, &value);
  napi_set_named_property(env, object, name, value);
}

static napi_value outcome(napi_env env, struct failure failure) {
  return failure.step ? throw_errno(env, failure.step, failure.error) : NULL;
}

static bool port_is_open(napi_env env) { return port.open || reject(env, "The port is not open"); }

static napi_value start(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  // DPDK keeps pointers into its arguments.
  static char texts[MAX_EAL_ARGUMENTS][1280], *arguments[MAX_EAL_ARGUMENTS];
  uint32_t count = 0;
  napi_get_array_length(env, argv[0], &count);
  if (count == 0 || count >= MAX_EAL_ARGUMENTS) return reject(env, "Expected a short list of arguments"), NULL;
  for (uint32_t i = 0; i < count; i++) {
    napi_value text = NULL;
    napi_get_element(env, argv[0], i, &text);
    if (!read_string(env, text, texts[i], sizeof texts[i])) return NULL;
    arguments[i] = texts[i];
  }
  return outcome(env, eal_start(count, arguments));
}

static napi_value recent_log(napi_env env, napi_callback_info info) {
  (void)info;
  return make_string(env, eal_log());
}

static bool read_vdevs(napi_env env, napi_value list, struct port_options *options) {
  if (napi_get_array_length(env, list, &options->vdev_count) != napi_ok || options->vdev_count > MAX_VDEVS) {
    return reject(env, "Expected a short list of devices");
  }
  for (uint32_t i = 0; i < options->vdev_count; i++) {
    napi_value text = NULL;
    napi_get_element(env, list, i, &text);
    if (!read_string(env, text, options->vdevs[i], sizeof options->vdevs[i])) return false;
  }
  return true;
}

// A setting that is left out keeps the value that it has.
static bool read_setting(napi_env env, napi_value options, const char *name, uint32_t *setting) {
  napi_value value = property(env, options, name);
  if (is_undefined(env, value)) return true;
  return read_uint(env, value, setting) && (*setting <= UINT16_MAX || reject(env, "An option is out of range"));
}

static napi_value open_port(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  struct port_options options = {.device = {.rx_ring = DEFAULT_RING, .tx_ring = DEFAULT_RING}};
  uint32_t frame_bytes;
  if (!read_string(env, property(env, argv[0], "interface"), options.interface, sizeof options.interface) ||
      !read_vdevs(env, property(env, argv[0], "vdevs"), &options) ||
      !read_uint(env, property(env, argv[0], "driver"), &options.driver) ||
      !read_setting(env, argv[0], "mtu", &options.device.mtu) ||
      !read_setting(env, argv[0], "rxRing", &options.device.rx_ring) ||
      !read_setting(env, argv[0], "txRing", &options.device.tx_ring) ||
      !read_setting(env, argv[0], "vlan", &options.device.vlan) ||
      !read_uint(env, property(env, argv[0], "threads"), &options.threads) ||
      !read_uint(env, property(env, argv[0], "queues"), &options.queues) ||
      !read_uint(env, property(env, argv[0], "buffers"), &options.buffers) ||
      !read_uint(env, property(env, argv[0], "frameBytes"), &frame_bytes)) {
    return NULL;
  }
  if (port.pool) return reject(env, "A process opens one port"), NULL;
  if (options.driver > DRIVER_XDP || options.queues == 0 || options.queues > options.threads || options.threads > MAX_THREADS ||
      frame_bytes < RTE_MBUF_DEFAULT_DATAROOM || frame_bytes > UINT16_MAX / 2) {
    return reject(env, "An option is out of range"), NULL;
  }
  options.buffer_bytes = RTE_PKTMBUF_HEADROOM + frame_bytes;
  return outcome(env, port_open(&options));
}

static napi_value use_tap(napi_env env, napi_callback_info info) {
  ARGUMENTS(2);
  bytes_t tags;
  if (!port_is_open(env) || !read_bytes(env, argv[1], &tags)) return NULL;
  if (port.driver != DRIVER_DEVICE || tags.length > MAX_TAG_BYTES) return reject(env, "An option is out of range"), NULL;
  if (tags.length > 0) memcpy(port.tap.tags, tags.data, tags.length);
  port.tap.tag_bytes = tags.length;
  read_int(env, argv[0], &port.tap.fd);
  return NULL;
}

static napi_value close_port(napi_env env, napi_callback_info info) {
  (void)info;
  if (!port_is_open(env)) return NULL;
  napi_value result = NULL;
  napi_create_object(env, &result);
  set_int(env, result, "stranded", queues_drain());
  port_close();
  set_int(env, result, "buffersInUse", rte_mempool_in_use_count(port.pool));
  return result;
}

static napi_value read_device(napi_env env, napi_callback_info info) {
  (void)info;
  if (!port_is_open(env)) return NULL;
  struct device_state state = {.up = true, .mtu = RTE_ETHER_MTU};
  if (port.driver == DRIVER_XDP) {
    state.missed = xdp_missed();
  } else if (port.driver == DRIVER_PACKET) {
    for (unsigned queue = 0; queue < port.queues; queue++) state.missed += packet_socket_missed(&port.sockets[queue]);
  } else {
    state = monitor_read();
  }
  napi_value result = NULL, value = NULL;
  napi_create_object(env, &result);
  napi_create_buffer_copy(env, sizeof state.mac.addr_bytes, state.mac.addr_bytes, NULL, &value);
  napi_set_named_property(env, result, "mac", value);
  set_bool(env, result, "up", state.up);
  set_bool(env, result, "resetting", state.resetting);
  set_int(env, result, "mtu", state.mtu);
  set_int(env, result, "missed", state.missed);
  set_int(env, result, "errors", state.errors);
  napi_value busy = NULL;
  napi_create_array(env, &busy);
  for (unsigned thread = 0; thread < port.threads; thread++) {
    napi_create_double(env, __atomic_load_n(&port.loads[thread].busy_nanoseconds, __ATOMIC_RELAXED) / 1e9, &value);
    napi_set_element(env, busy, thread, value);
  }
  napi_set_named_property(env, result, "busySeconds", busy);
  return result;
}

static napi_value map_pool(napi_env env, napi_callback_info info) {
  (void)info;
  if (!port_is_open(env)) return NULL;
  napi_value result = NULL, memory = NULL;
  napi_create_object(env, &result);
  napi_create_external_arraybuffer(env, port.memory, port.memory_bytes, NULL, NULL, &memory);
  napi_set_named_property(env, result, "memory", memory);
  set_int(env, result, "bufferBytes", port.buffer_bytes);
  set_int(env, result, "headroom", RTE_PKTMBUF_HEADROOM);
  return result;
}

static bool read_thread(napi_env env, napi_value value, uint32_t *thread) {
  return port_is_open(env) && read_uint(env, value, thread) && (*thread < port.threads || reject(env, "No such thread"));
}

// Keeps the array alive for good, as a queue lasts as long as its thread.
static void *keep_array(napi_env env, napi_value lists, const char *name, size_t least_bytes) {
  napi_value array = property(env, lists, name);
  bytes_t bytes;
  napi_ref reference;
  if (!read_bytes(env, array, &bytes)) return NULL;
  if (bytes.length < least_bytes) return reject(env, "An array is too short"), NULL;
  napi_create_reference(env, array, 1, &reference);
  return bytes.data;
}

static struct queue *queue_of(napi_env env, napi_callback_info info) {
  void *queue = NULL;
  napi_get_cb_info(env, info, NULL, NULL, NULL, &queue);
  return port_is_open(env) ? queue : NULL;
}

static napi_value exchange(napi_env env, napi_callback_info info) {
  struct queue *queue = queue_of(env, info);
  if (queue) queue_exchange(queue);
  return NULL;
}

static napi_value finish(napi_env env, napi_callback_info info) {
  struct queue *queue = queue_of(env, info);
  if (queue) queue->stopping = true;
  return exchange(env, info);
}

static napi_value allocate(napi_env env, napi_callback_info info) {
  struct queue *queue = queue_of(env, info);
  return queue ? make_int(env, queue_allocate(queue)) : NULL;
}

static napi_value attach(napi_env env, napi_callback_info info) {
  ARGUMENTS(2);
  static struct {
    struct queue queue;
  } __rte_cache_aligned queues[MAX_THREADS];
  uint32_t thread;
  if (!read_thread(env, argv[0], &thread)) return NULL;
  struct queue *q = &queues[thread].queue;
  if (q->lent) return reject(env, "The thread is attached already"), NULL;

  const size_t column = BATCH_CAPACITY * sizeof(int32_t);
  q->thread = thread;
  if (!(q->header = keep_array(env, argv[1], "header", sizeof *q->header)) ||
      !(q->buffer = keep_array(env, argv[1], "buffer", column)) ||
      !(q->offset = keep_array(env, argv[1], "offset", column)) ||
      !(q->length = keep_array(env, argv[1], "length", column)) ||
      !(q->flags = keep_array(env, argv[1], "flags", column)) ||
      !(q->freed = keep_array(env, argv[1], "freed", column + HOLD_CAPACITY * sizeof(int32_t))) ||
      !(q->handed = keep_array(env, argv[1], "handed", BATCH_CAPACITY * sizeof *q->handed)) ||
      !(q->room = keep_array(env, argv[1], "room", port.threads * sizeof(int32_t)))) {
    return NULL;
  }
  int error = queue_attach(q);
  if (error) return throw_errno(env, "register the thread", error);

  napi_property_descriptor methods[] = {
      FUNCTION("exchange", exchange), FUNCTION("finish", finish), FUNCTION("allocate", allocate)};
  for (size_t i = 0; i < COUNT_OF(methods); i++) methods[i].data = q;
  napi_value result = NULL;
  napi_create_object(env, &result);
  napi_define_properties(env, result, COUNT_OF(methods), methods);
  return result;
}

static napi_value wake(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  uint32_t thread;
  if (read_thread(env, argv[0], &thread)) queue_wake(thread);
  return NULL;
}

NAPI_MODULE_INIT() {
  napi_property_descriptor functions[] = {
      FUNCTION("start", start),           FUNCTION("recentLog", recent_log),   FUNCTION("openPort", open_port),
      FUNCTION("closePort", close_port),  FUNCTION("readDevice", read_device), FUNCTION("mapPool", map_pool),
      FUNCTION("attach", attach),         FUNCTION("wake", wake),              FUNCTION("useTap", use_tap),
  };
  napi_define_properties(env, exports, COUNT_OF(functions), functions);
  define_xdp_functions(env, exports);
  set_int(env, exports, "release", 100 * RTE_VER_YEAR + RTE_VER_MONTH);
  napi_set_named_property(env, exports, "driverFolder", make_string(env, RTE_EAL_PMD_PATH));
  return exports;
}
