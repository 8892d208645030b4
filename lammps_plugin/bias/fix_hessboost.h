// fix hessboost: Voter's bias on the two lowest eigenvalues of the Hessian, from forces alone.
#pragma once

#include <utility>

#include "bias/fix_bias.h"
#include "core/lowest_modes.h"
#include "driver/force_call.h"
#include "eam/pair_eam_fast.h"

namespace pyamd {

class FixHessBoost : public FixBias {
 public:
  FixHessBoost(LAMMPS_NS::LAMMPS *lmp, int narg, char **arg);
  void init() override;
  void post_neighbor() override;
  void setup_pre_reverse(int eflag, int vflag) override;
  double compute_vector(int n) override;

  // Makes set-up converge far enough for dynamics, but not for finite differences of the energy.
  void hurry_setup() { setup_tolerance_ = 1e-2; }
  // Whether the pair style has a kink at its cutoff that the fix cannot smooth. Known after set-up.
  bool sees_kink() const { return sees_kink_; }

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
  void look_for_kink();

  double h_ = 0, d_ = 0, a_ = -1, gap_ = 0, tolerance_ = 0.04, setup_tolerance_ = 2e-5;
  PairEamFast *fast_ = nullptr;
  ForceCall call_{lmp};
  LowestModes modes_;
  std::vector<LAMMPS_NS::tagint> members_;
  std::vector<std::pair<int, int>> owned_;  // offsets into LAMMPS's arrays and into the vectors
  Vector positions_, gradient_, scratch_;
  double slope_ = 0, usual_spike_ = 0, stiffest_ = 0, largest_force_ = 0;
  bool setting_up_ = false, converged_ = true, ghosts_matter_ = true, sees_kink_ = false;
  double calls_ = 0, step_calls_ = 0, steps_ = 0, unconverged_ = 0;
};

}  // namespace pyamd
