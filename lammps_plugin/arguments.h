// Reads a command's words in order, and names the command in every complaint.
#pragma once

#include <cmath>
#include <string>

#include "error.h"
#include "lammps.h"
#include "utils.h"

namespace pyamd {

class Arguments {
 public:
  Arguments(LAMMPS_NS::LAMMPS *lmp, std::string command, int count, char **words)
      : lmp_(lmp), command_(std::move(command)), next_(words), end_(words + count) {}

  bool more() const { return next_ < end_; }

  [[noreturn]] void fail(const std::string &why) const {
    lmp_->error->all(FLERR, command_ + ": " + why);
  }

  std::string word(const std::string &what) {
    if (!more()) fail(what + " needs a value");
    return *next_++;
  }

  bool skip(const std::string &expected) {
    if (!more() || expected != *next_) return false;
    ++next_;
    return true;
  }

  double number(const std::string &what) {
    const std::string text = word(what);
    const double value =
        LAMMPS_NS::utils::is_double(text) ? std::strtod(text.c_str(), nullptr) : NAN;
    if (!std::isfinite(value)) fail(what + " must be a number, not '" + text + "'");
    return value;
  }

  double positive(const std::string &what) {
    const double value = number(what);
    if (value <= 0) fail(what + " must be positive");
    return value;
  }

  double non_negative(const std::string &what) {
    const double value = number(what);
    if (value < 0) fail(what + " must not be negative");
    return value;
  }

 private:
  LAMMPS_NS::LAMMPS *lmp_;
  std::string command_;
  char **next_, **end_;
};

}  // namespace pyamd
