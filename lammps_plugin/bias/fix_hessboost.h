// fix hessboost: Voter's bias on the two lowest eigenvalues of the Hessian, from forces alone.
#pragma once

#include <utility>

#include "bias/fix_bias.h"
#include "core/lowest_modes.h"
#include "driver/force_call.h"

namespace pyamd {

class FixHessBoost : public FixBias {
 public:
  FixHessBoost(LAMMPS_NS::LAMMPS *lmp, int narg, char **arg);
  void init() override;
  void post_neighbor() override;
  void setup_pre_reverse(int eflag, int vflag) override;
  double compute_vector(int n) override;

 private:
  double add_bias() override;
  void after_step(double boost) override;
  void save(Vector &values) override;
  void load(const double *values, std::size_t count) override;

  // Vectors have three numbers for each atom of the group, in order of id, on every rank.
  void gather_gradient(Vector &gradient) const;
  void gradient_at(const Vector &direction, double step, Vector &gradient);
  Vector third_derivatives(const Vector &first, const Vector &partner, const Vector &second,
                           double weight, double step);
  Vector smooth_third_derivatives(const Vector &partner, double weight);
  void hessian_times(const Vector &vector, Vector &product);
  void solve();

  double h_ = 0, d_ = 0, a_ = -1, gap_ = 0, tolerance_ = 0.04;
  ForceCall call_{lmp};
  LowestModes modes_;
  std::vector<LAMMPS_NS::tagint> members_;
  std::vector<std::pair<int, int>> owned_;  // offsets into LAMMPS's arrays and into the vectors
  Vector positions_, gradient_, scratch_;
  double slope_ = 0, usual_spike_ = 0, stiffest_ = 0, largest_force_ = 0;
  bool setting_up_ = false, converged_ = true, ghosts_matter_ = true;
  double calls_ = 0, step_calls_ = 0, steps_ = 0, unconverged_ = 0;
};

}  // namespace pyamd
