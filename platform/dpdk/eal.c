// Starts DPDK inside a process that it does not own.
#include <errno.h>
#include <pthread.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_log.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "port.h"

static char log_text[4096];

// DPDK's lines are kept to explain a failure, and stay out of the balancer's own log.
static ssize_t keep_log(void *cookie, const char *text, size_t length) {
  (void)cookie;
  size_t used = strlen(log_text);
  if (length >= sizeof log_text) return length;
  if (used + length >= sizeof log_text) used = 0;
  log_text[used + length] = '\0';
  memcpy(log_text + used, text, length);
  return length;
}

const char *eal_log(void) { return log_text; }

static bool is_starting;

// Newer DPDK ends the process over an argument that it does not know.
static void explain_exit(void) {
  if (!is_starting) return;
  fprintf(stderr, "%sDPDK refused its arguments. Check port.ealArgs.\n", log_text);
  _exit(1);
}

struct failure eal_start(int argc, char **argv) {
  FILE *log = fopencookie(NULL, "w", (cookie_io_functions_t){.write = keep_log});
  if (log) rte_openlog_stream(log);

  // DPDK makes a folder for files that it has been told not to write. Give it a place where it cannot.
  bool named_folder = getenv("RUNTIME_DIRECTORY") != NULL;
  if (!named_folder) setenv("RUNTIME_DIRECTORY", "/dev/null", 1);

  // rte_eal_init pins its caller, and new threads would inherit that.
  cpu_set_t allowed;
  pthread_getaffinity_np(pthread_self(), sizeof allowed, &allowed);
  // Older DPDK answers such an argument with pages of help, which must not mix with a command's output.
  FILE *output = stdout, *nowhere = fopencookie(NULL, "w", (cookie_io_functions_t){0});
  if (nowhere) stdout = nowhere;
  atexit(explain_exit);
  is_starting = true;
  int result = rte_eal_init(argc, argv);
  int error = rte_errno;
  is_starting = false;
  stdout = output;
  pthread_setaffinity_np(pthread_self(), sizeof allowed, &allowed);

  if (!named_folder) unsetenv("RUNTIME_DIRECTORY");
  if (result < 0) return (struct failure){"start DPDK", error};
  log_text[0] = '\0';
  return NO_FAILURE;
}
