// pair_style pyamd/calculator: the forces come from a function of all positions.
#pragma once

#include "pair.h"

namespace pyamd {

class PairPyamdCalculator : public LAMMPS_NS::Pair {
 public:
  static constexpr int message_size = 2000;
  // Positions are unwrapped, in order of id. The energy follows the forces in `results`. A failure
  // is told by a message.
  using Function = void (*)(const double *x, double *results, char *message);

  explicit PairPyamdCalculator(LAMMPS_NS::LAMMPS *lmp);
  ~PairPyamdCalculator() override;
  void settings(int narg, char **arg) override;
  void coeff(int, char **) override;
  void init_style() override {}  // it needs no neighbour list
  double init_one(int, int) override { return cutoff_; }
  void compute(int eflag, int vflag) override;

  Function function = nullptr;        // without one there are no forces
  static inline bool failed = false;  // in its last call, on all ranks

 private:
  double cutoff_ = 0;
};

}  // namespace pyamd
