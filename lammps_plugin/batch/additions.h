// The planes and the bond boost of a stretch, in the form that the loops of a batch take.
#pragma once

#include "batch/batch.h"

namespace pyamd {

class LanePlanes {
 public:
  LanePlanes(const BatchRestraints &given, const BatchModel &model,
             const std::vector<BatchMover> &movers, int replicas, int lanes);

  BatchPlanes planes{};

 private:
  std::vector<int> first_term_{0};
  std::vector<BatchTerm> terms_;
  std::vector<BatchTube> tubes_;
  std::vector<float> levels_, inverse_masses_;
  Aligned<float> holds_;
};

class LaneBonds {
 public:
  LaneBonds(const BatchBoost &given, double cutoff, double kt, int replicas, int lanes);
  void sum_passes(double *passes) const;

  BatchBonds bonds{};

 private:
  const int lanes_;
  std::vector<BatchBond> list_;
  std::vector<int> low_;
  Aligned<float> values_;
};

}  // namespace pyamd
