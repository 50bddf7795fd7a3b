// slow-syncs MS COMMAND [ARGUMENT...]
// Becomes COMMAND, with each fsync and fdatasync of any of its threads held for MS before it runs.
// A seccomp filter hands those two calls to a child of ours. No other call or signal leaves the
// kernel, as they would under ptrace, and Go, which bypasses libc, is caught too. Needs Linux 5.19.
#define _GNU_SOURCE
#include <errno.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <poll.h>
#include <signal.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

// A thread has at most one call held. Any beyond these wait in the kernel.
#define HELD_MAX 4096
#define SECOND_NS 1000000000LL

static void die(const char *what) {
  perror(what);
  _exit(1);
}

static int64_t now_ns(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec * SECOND_NS + now.tv_nsec;
}

static int catch_syncs(void) {
  struct sock_filter steps[] = {
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_fsync, 2, 0),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_fdatasync, 1, 0),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_USER_NOTIF),
  };
  struct sock_fprog filter = {sizeof steps / sizeof *steps, steps};
  // A signal must not start the wait again, nor the filter change how the processor speculates.
  int flags = SECCOMP_FILTER_FLAG_NEW_LISTENER | SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV |
              SECCOMP_FILTER_FLAG_SPEC_ALLOW;
  if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) < 0) die("prctl");
  int listener = syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, &filter);
  if (listener < 0) die("seccomp");
  return listener;
}

// Calls wait side by side, and all for the same time, so they fall due in the order of arrival.
static void hold_syncs(int listener, int64_t delay_ns) {
  static struct { uint64_t id; int64_t due_ns; } held[HELD_MAX];
  for (uint64_t first = 0, end = 0;;) {
    int64_t left_ns = first < end ? held[first % HELD_MAX].due_ns - now_ns() : SECOND_NS;
    if (left_ns <= 0) {
      struct seccomp_notif_resp go = {.id = held[first++ % HELD_MAX].id,
                                      .flags = SECCOMP_USER_NOTIF_FLAG_CONTINUE};
      if (ioctl(listener, SECCOMP_IOCTL_NOTIF_SEND, &go) < 0 && errno != ENOENT) die("send");
      continue;
    }
    struct pollfd calls = {listener, end - first < HELD_MAX ? POLLIN : 0, 0};
    struct timespec left = {left_ns / SECOND_NS, left_ns % SECOND_NS};
    if (ppoll(&calls, 1, &left, NULL) <= 0 || !(calls.revents & POLLIN)) continue;
    struct seccomp_notif call = {0};
    if (ioctl(listener, SECCOMP_IOCTL_NOTIF_RECV, &call) < 0) continue;
    held[end % HELD_MAX].id = call.id;
    held[end++ % HELD_MAX].due_ns = now_ns() + delay_ns;
  }
}

int main(int count, char **words) {
  if (count < 3) {
    fputs("Usage: slow-syncs MS COMMAND [ARGUMENT...]\n", stderr);
    return 2;
  }
  int listener = catch_syncs();
  pid_t command = getpid(), holder = fork();
  if (holder < 0) die("fork");
  if (holder > 0) {
    close(listener);
    execvp(words[2], words + 2);
    die(words[2]);
  }
  // The holder ends with the command, and not before: its syncs would fail.
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  if (getppid() != command) return 0;
  setsid();
  prctl(PR_SET_TIMERSLACK, 1);
  hold_syncs(listener, atoll(words[1]) * 1000000);
}
