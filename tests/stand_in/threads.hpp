// The threads of a block, which take turns on one thread of the host from barrier to barrier.
//
// Each has a stack of its own. `ucontext` starts it, and later turns use `_longjmp`, which needs no
// system call.

#pragma once

#include <setjmp.h>
#include <ucontext.h>

#include <deque>
#include <memory>

namespace stand_in {

using Entry = void (*)(void**);

struct Place {
  unsigned thread, threads, block, blocks;
};

inline Place place;

namespace detail {

constexpr std::size_t kStackBytes = 1 << 18;

struct Thread {
  std::unique_ptr<char[]> stack{new char[kStackBytes]};
  jmp_buf paused;
  bool is_started = false;
  bool is_waiting = false;
};

inline std::deque<Thread> threads;
inline jmp_buf scheduler;
inline Entry entry;
inline void** parameters;

[[gnu::noinline]] inline void pause(bool is_waiting) {
  threads[place.thread].is_waiting = is_waiting;
  if (!_setjmp(threads[place.thread].paused)) _longjmp(scheduler, 1);
}

[[noreturn]] inline void serve() {
  for (;;) {
    entry(parameters);
    pause(false);
  }
}

// Run a thread to its next barrier, or to the end of the kernel.
[[gnu::noinline]] inline void resume(Thread& thread) {
  if (_setjmp(scheduler)) return;
  if (thread.is_started) _longjmp(thread.paused, 1);
  thread.is_started = true;
  ucontext_t start;
  getcontext(&start);
  start.uc_stack = {thread.stack.get(), 0, kStackBytes};
  start.uc_link = nullptr;
  makecontext(&start, serve, 0);
  setcontext(&start);
}

}  // namespace detail

inline void barrier() { detail::pause(true); }

// Whether the threads of each block all reached the same number of barriers.
inline bool run(Entry entry, void** parameters, unsigned blocks, unsigned threads) {
  detail::entry = entry;
  detail::parameters = parameters;
  if (detail::threads.size() < threads) detail::threads.resize(threads);
  for (unsigned block = 0; block < blocks; ++block) {
    unsigned waiting = 0;
    do {
      waiting = 0;
      for (unsigned i = 0; i < threads; ++i) {
        // A GPU promises no order, so every other block runs backwards.
        place = {block % 2 ? threads - 1 - i : i, threads, block, blocks};
        detail::resume(detail::threads[place.thread]);
        waiting += detail::threads[place.thread].is_waiting;
      }
    } while (waiting == threads);
    if (waiting) {
      detail::threads.clear();
      return false;
    }
  }
  return true;
}

}  // namespace stand_in
