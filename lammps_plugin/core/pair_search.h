// Finds close pairs in a periodic or open cell of any shape and size, in linear time.
#pragma once

#include <vector>

#include "core/vec3.h"

namespace pyamd {

struct Cell {
  Vec3 edge[3];
  bool periodic[3];
};

struct ClosePair {
  int i, j;
  Vec3 vector;  // from atom i to the image of atom j
};

// Each pair once. In a small cell two atoms may pair through several images, or one with itself.
std::vector<ClosePair> close_pairs(const std::vector<Vec3> &positions, const Cell &cell,
                                   double cutoff);

}  // namespace pyamd
