// Tasks on plain threads. None outlives a call, so a fork finds nothing half done.
#pragma once

#include <algorithm>
#include <atomic>
#include <exception>
#include <functional>
#include <system_error>
#include <thread>
#include <vector>

namespace madbno {

struct Workers {
  int threads;
  // Called on the caller's thread between tasks; it throws to end the work.
  std::function<void()> poll;

  // task(i, thread) for every i below count. What it computes must not depend on `thread`.
  template <class Task>
  void run(std::size_t count, const Task& task) const {
    const std::size_t team = std::min<std::size_t>(threads, count);
    std::atomic<std::size_t> next{0};
    std::vector<std::exception_ptr> errors(team);
    const auto drain = [&](std::size_t thread) {
      try {
        for (std::size_t i; (i = next++) < count;) {
          if (thread == 0) poll();
          task(i, thread);
        }
      } catch (...) {
        errors[thread] = std::current_exception();
        next = count;
      }
    };
    std::vector<std::thread> helpers;
    helpers.reserve(team);
    try {
      for (std::size_t thread = 1; thread < team; ++thread) helpers.emplace_back(drain, thread);
    } catch (const std::system_error&) {  // Go on with the threads that did start.
    }
    if (team) drain(0);
    for (auto& helper : helpers) helper.join();
    for (const auto& error : errors) {
      if (error) std::rethrow_exception(error);
    }
  }

  // task(begin, end, thread) over consecutive slices of [0, count).
  template <class Task>
  void slices(std::size_t count, std::size_t slice, const Task& task) const {
    run((count + slice - 1) / slice, [&](std::size_t i, std::size_t thread) {
      task(i * slice, std::min(count, (i + 1) * slice), thread);
    });
  }
};

}  // namespace madbno
