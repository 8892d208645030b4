// fix pyamd/count: counts every force call of an instance, whoever asks for it.
#pragma once

#include <cstdint>
#include <cstring>

#include "comm.h"
#include "fix.h"

namespace pyamd {

class FixPyamdCount : public LAMMPS_NS::Fix {
 public:
  // Of this process: of the user's potential, and of a guide. Ranks that share a call count one.
  static inline std::int64_t totals[2] = {};

  FixPyamdCount(LAMMPS_NS::LAMMPS *lmp, int narg, char **arg)
      : Fix(lmp, narg, arg), total_(totals[narg > 3 && !std::strcmp(arg[3], "guide")]) {}
  int setmask() override {
    return LAMMPS_NS::FixConst::PRE_FORCE | LAMMPS_NS::FixConst::MIN_PRE_FORCE;
  }
  void setup_pre_force(int) override { pre_force(0); }
  void min_pre_force(int) override { pre_force(0); }
  void pre_force(int) override { total_ += comm->me == 0; }

 private:
  std::int64_t &total_;
};

}  // namespace pyamd
