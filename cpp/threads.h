// The threads of one call. They start when work first repays them, sleep between jobs, and end with the call, so a
// fork finds none missing. Work is cut up by its size alone, so a result does not depend on their number.
#pragma once

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdint>
#include <exception>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

#include "matrix.h"

namespace gsics {

// Caps the threads of every later call. The cores that the process may run on are a further cap.
void limit_threads(int count);
int allowed_threads();

// Sets the floating-point mode of this thread while it lives.
class FloatMode {
  public:
    // Rounds to nearest, and flushes subnormal numbers to zero as XLA does, so that both ways in give the same bits.
    FloatMode();
    explicit FloatMode(std::uint64_t mode);
    FloatMode(const FloatMode&) = delete;
    FloatMode& operator=(const FloatMode&) = delete;
    ~FloatMode();
    std::uint64_t former() const { return former_; }

  private:
    std::uint64_t former_;
};

class Threads {
  public:
    // The caller counts as one of `most`. It runs `poll` now and then, which may throw to end the work.
    explicit Threads(int most, std::function<void()> poll = nullptr);
    // For use within a task of `outer`: it starts no threads.
    explicit Threads(Threads* outer) : outer_(outer) {}
    Threads(const Threads&) = delete;
    Threads& operator=(const Threads&) = delete;
    ~Threads();

    // Calls `task(0)` to `task(count - 1)`. `cycles` estimates the work of all. The first exception is rethrown.
    template <class Task>
    void run(Index count, double cycles, Task task) {
        check_interrupt();
        if (count > 1 && most_ > 1 && cycles >= kCyclesToShare) return share(count, std::ref(task));
        for (Index index = 0; index < count; ++index) task(index);
    }

    // Calls `task(begin, end)` on ranges that cover `count` rows, each of which costs about `cycles`.
    template <class Task>
    void for_ranges(Index count, double cycles, Task task) {
        const Index step = range_length(cycles);
        run((count + step - 1) / step, static_cast<double>(count) * cycles,
            [&](Index index) { task(index * step, std::min(count, (index + 1) * step)); });
    }

    // The same, with the results added up in order.
    template <class Task>
    auto sum_ranges(Index count, double cycles, Task task) {
        const Index step = range_length(cycles);
        if (count <= step) return task(0, count);
        std::vector<decltype(task(0, 0))> parts((count + step - 1) / step);
        for_ranges(count, cycles, [&](Index begin, Index end) { parts[begin / step] = task(begin, end); });
        for (Index index = 1; index < length(parts); ++index) parts[0] += parts[index];
        return parts[0];
    }

    // Throws if the work is to end.
    void check_interrupt();

    // Waking a thread and waiting for it takes about a third of this.
    static constexpr double kCyclesToShare = 400e3;

  private:
    static Index range_length(double cycles) { return round_up(static_cast<Index>(100e3 / (cycles + 1)) + 1, 32); }

    void share(Index count, const std::function<void(Index)>& task);
    void take_tasks(std::unique_lock<std::mutex>& lock);
    void fail();

    int most_ = 1;
    Threads* outer_ = nullptr;
    std::function<void()> poll_;
    std::thread::id owner_ = std::this_thread::get_id();
    std::chrono::steady_clock::time_point last_poll_;
    std::vector<std::thread> workers_;
    std::atomic<bool> has_failed_{false};

    std::mutex mutex_;  // Guards all below.
    std::condition_variable has_work_, is_idle_;
    const std::function<void(Index)>* task_ = nullptr;
    Index next_ = 0, count_ = 0, running_ = 0;
    std::exception_ptr failure_;
    bool is_closing_ = false;
};

}  // namespace gsics
