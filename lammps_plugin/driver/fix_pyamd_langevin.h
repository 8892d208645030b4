// fix pyamd/langevin T damping seed [X Y Z]: BAOAB Langevin dynamics; a damping of 0 conserves
// energy. The three groups hold the atoms that cannot move along each axis.
//
// The noise is a function of seed, step and atom id alone. So a run may be cut into pieces,
// rewound or moved to other ranks without the cooling that fix langevin suffers at each set-up.
#pragma once

#include <cstdint>
#include <vector>

#include "fix.h"

namespace pyamd {

class FixPyamdLangevin : public LAMMPS_NS::Fix {
 public:
  FixPyamdLangevin(LAMMPS_NS::LAMMPS *lmp, int narg, char **arg);
  int setmask() override;
  void setup_post_neighbor() override { post_neighbor(); }
  void post_neighbor() override;
  void initial_integrate(int) override;
  void final_integrate() override;
  void *extract(const char *name, int &dimension) override;

 private:
  struct Mover {
    int offset;  // into x, v and f
    double half_kick, noise;
  };

  double temperature_, damping_, decay_ = 1;
  std::uint64_t seed_;
  int held_bits_[3] = {};
  std::vector<Mover> movers_;
  std::vector<std::pair<int, double>> held_;  // offsets into x, and their values
  std::vector<std::uint64_t> counters_;
  std::vector<float> first_, second_;
};

}  // namespace pyamd
