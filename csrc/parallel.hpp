// A team of plain threads for one call. None outlives it, so a fork finds nothing half done.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <functional>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

namespace madbno {

class Workers {
 public:
  // `check` is called on the caller's thread between tasks, and throws to end the work.
  Workers(int count, std::function<void()> check)
      : threads(std::max(count, 1)), poll(std::move(check)) {}

  ~Workers() {
    announce([this] { closing_ = true; });
    for (auto& helper : helpers_) helper.join();
  }

  // task(i, thread) for every i below count. What it computes must not depend on `thread`.
  void run(std::size_t count, const std::function<void(std::size_t, std::size_t)>& task) {
    task_ = &task, count_ = count, next_ = 0;
    if (count > 1 && threads > 1) {
      hire(std::min<std::size_t>(threads, count) - 1);
      announce([this] { busy_ = helpers_.size(), ++round_; });
    }
    drain(0);
    await([this] { return busy_ == 0; });
    if (error_) std::rethrow_exception(error_);
  }

  // task(begin, end, thread) over consecutive slices of [0, count).
  template <class Task>
  void slices(std::size_t count, std::size_t slice, const Task& task) {
    run((count + slice - 1) / slice, [&](std::size_t i, std::size_t thread) {
      task(i * slice, std::min(count, (i + 1) * slice), thread);
    });
  }

  const int threads;
  const std::function<void()> poll;

 private:
  void hire(std::size_t count) {
    try {
      while (helpers_.size() < count)
        helpers_.emplace_back(&Workers::help, this, helpers_.size() + 1, round_.load());
    } catch (const std::system_error&) {  // Go on with the threads that did start.
    }
  }

  void help(std::size_t thread, std::size_t seen) {
    for (;; ++seen) {
      await([&] { return closing_ || round_ != seen; });
      if (closing_) return;
      drain(thread);
      announce([this] { --busy_; });
    }
  }

  void drain(std::size_t thread) {
    try {
      for (std::size_t i; (i = next_++) < count_;) {
        if (thread == 0) poll();
        (*task_)(i, thread);
      }
    } catch (...) {
      next_ = count_;
      announce([this] { error_ = std::current_exception(); });
    }
  }

  template <class Change>
  void announce(const Change& change) {
    const std::lock_guard lock(mutex_);
    change();
    changed_.notify_all();
  }

  // Many phases are shorter than it takes to wake a thread, so waiting starts by spinning.
  template <class Ready>
  void await(const Ready& ready) {
    const auto until = std::chrono::steady_clock::now() + std::chrono::milliseconds(2);
    while (!ready() && std::chrono::steady_clock::now() < until) std::this_thread::yield();
    std::unique_lock lock(mutex_);
    changed_.wait(lock, ready);
  }

  const std::function<void(std::size_t, std::size_t)>* task_ = nullptr;
  std::size_t count_ = 0;
  std::atomic<std::size_t> next_{0}, round_{0}, busy_{0};
  std::atomic<bool> closing_{false};
  std::exception_ptr error_;
  std::mutex mutex_;
  std::condition_variable changed_;
  std::vector<std::thread> helpers_;
};

}  // namespace madbno
