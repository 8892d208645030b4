// Replacements for the last rows of radial tables that end abruptly.
//
// Where the slope drops to zero within one interval, as in the *_u3 files, a pair in that interval
// has a large false curvature. Forces hardly notice, but the Hessian's eigenvalues flicker.
#pragma once

#include <vector>

#include "eam/eam_tables.h"

namespace pyamd {

class SmoothEnds {
 public:
  SmoothEnds() = default;
  explicit SmoothEnds(const EamTables &tables);

  bool empty() const { return rows_.empty(); }
  // Exchanges the rows with those in the tables, so a second call undoes the first.
  void swap_with(EamTables &tables);

 private:
  struct Row {
    std::size_t place;
    double cubic[4];
  };
  void add_curve(const EamTables &tables, std::size_t start);

  std::vector<Row> rows_;
};

}  // namespace pyamd
