// fix pyamd/charges: equilibrates COMB's charges before each force call. LAMMPS's qeq/comb does so
// after it, so the forces lag, and by damped dynamics, which takes hundreds of rounds to converge.
#pragma once

#include <string>

#include "fix.h"

namespace pyamd {

class FixPyamdCharges : public LAMMPS_NS::Fix {
 public:
  // The argument names a qeq/comb whose precision is so coarse that it only gives the gradient.
  FixPyamdCharges(LAMMPS_NS::LAMMPS *lmp, int narg, char **arg);
  int setmask() override {
    return LAMMPS_NS::FixConst::PRE_FORCE | LAMMPS_NS::FixConst::MIN_PRE_FORCE;
  }
  void setup_pre_force(int) override { pre_force(0); }
  void min_pre_force(int) override { pre_force(0); }
  void pre_force(int) override;

 private:
  std::string source_;
};

}  // namespace pyamd
