// What the Python package calls through ctypes: keep in step with pyamd/engine/c_types.py.
// Arrays hold every atom in order of id, the same on all ranks.
#pragma once

#include <exception>
#include <string>

#include "driver/stop_poll.h"

#define PYAMD_EXPORT extern "C" __attribute__((visibility("default")))

namespace pyamd {

inline thread_local std::string last_error;

// Returns 0, or 1 after setting the error, or 2 if the work was interrupted.
template <class Work>
int guarded(Work work) {
  try {
    work();
    return 0;
  } catch (const std::exception &problem) {
    last_error = problem.what();
    return 1;
  } catch (const Interrupted &) {
    return 2;
  }
}

}  // namespace pyamd
