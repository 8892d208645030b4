// Parses the three DYNAMO table formats. Plain C++, so that it can be fuzzed alone.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "core/linear.h"

namespace pyamd {

enum class EamFormat { funcfl, setfl, fs };

struct EamElement {
  std::string name;
  double mass;
  Vector embedding;
  std::vector<Vector>
      density;               // that this element gives: one curve, or in fs one for each receiver
  std::vector<Vector> pair;  // r * phi with each element up to itself; in funcfl, the charge Z
};

struct EamFile {
  double drho, dr, cutoff;
  std::vector<EamElement> elements;
};

// Throws std::runtime_error, naming the file and the line.
EamFile parse_eam(std::string_view text, EamFormat format, const std::string &file_name);

void scale_energies(EamFile &file, EamFormat format, double factor);

}  // namespace pyamd
