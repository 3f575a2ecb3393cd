// A preload that lets user-mode-linux 6.1 boot on a processor with AMX. That kernel restores a fixed
// prefix of a process's extended registers, and the host takes only the whole set. So this supplies the rest.
#include <dlfcn.h>
#include <elf.h>
#include <stdarg.h>
#include <stdint.h>
#include <string.h>
#include <sys/ptrace.h>
#include <sys/types.h>
#include <sys/uio.h>

__attribute__((visibility("default"))) long ptrace(enum __ptrace_request request, ...) {
  static long (*real)(enum __ptrace_request, ...);
  // The guest kernel's stacks are small, and it makes one such call at a time.
  static char registers[1 << 16];
  if (!real) real = dlsym(RTLD_NEXT, "ptrace");

  va_list arguments;
  va_start(arguments, request);
  pid_t pid = va_arg(arguments, pid_t);
  void *address = va_arg(arguments, void *);
  struct iovec *given = va_arg(arguments, void *);
  va_end(arguments);

  long result = real(request, pid, address, given);
  if (result == 0 || request != PTRACE_SETREGSET || (uintptr_t)address != NT_X86_XSTATE) return result;
  struct iovec whole = {registers, sizeof registers};
  if (real(PTRACE_GETREGSET, pid, address, &whole) < 0 || given->iov_len > whole.iov_len) return -1;
  memcpy(registers, given->iov_base, given->iov_len);
  return real(request, pid, address, &whole);
}
