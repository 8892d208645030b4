// Lets a signal or a deadline end a long call into the plugin.
#pragma once

#include <mpi.h>

#include <algorithm>
#include <chrono>

namespace pyamd {

class StopPoll {
 public:
  static inline int (*overdue)() = nullptr;  // set by the Python package

  // The ranks call this together, on each step. It asks about every 20 ms, and they vote.
  bool says_stop(MPI_Comm world) {
    if (!overdue || --countdown_ > 0) return false;
    const auto now = std::chrono::steady_clock::now();
    int votes[2] = {overdue(), now - asked_ > std::chrono::milliseconds(20)};
    MPI_Allreduce(MPI_IN_PLACE, votes, 2, MPI_INT, MPI_MAX, world);
    countdown_ = every_ = std::clamp(votes[1] ? every_ / 2 : 2 * every_, 1, 512);
    asked_ = now;
    return votes[0];
  }

 private:
  int countdown_ = 1, every_ = 1;
  std::chrono::steady_clock::time_point asked_;
};

struct Interrupted {};

}  // namespace pyamd
