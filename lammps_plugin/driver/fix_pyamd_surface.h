// fix pyamd/surface: the energy surface as a function of all positions. Its group is what moves.
#pragma once

#include <optional>

#include "driver/atom_order.h"
#include "driver/force_call.h"
#include "driver/pair_pyamd_calculator.h"
#include "driver/stop_poll.h"
#include "fix.h"

namespace pyamd {

class FixPyamdSurface : public LAMMPS_NS::Fix {
 public:
  // With any argument it remembers its last call, which pays only if calls are costly.
  FixPyamdSurface(LAMMPS_NS::LAMMPS *lmp, int narg, char **arg)
      : Fix(lmp, narg, arg), call_(lmp), remembers_(narg > 3) {}
  int setmask() override { return 0; }
  void setup(int) override;

  int coordinates() const { return 3 * order_->size(); }
  // Builds the lists around these positions, and forgets all earlier calls.
  void centre(const double *x);
  double evaluate(const double *x, double *forces);
  const AtomOrder &order() const { return *order_; }

  std::int64_t calls = 0;
  // If set, it gives the forces and then the energy, and LAMMPS takes no part. Several searches may
  // then be under way at once.
  PairPyamdCalculator::Function bypass = nullptr;

 private:
  double ask_directly(const double *x, double *forces);
  double compute(const double *x, double *forces);

  ForceCall call_;
  const bool remembers_;
  bool lists_are_new_ = false;  // the pair style has not seen them
  Vector last_x_, last_forces_;
  double last_energy_ = 0;
  std::optional<AtomOrder> order_;
  Vector centre_;
  StopPoll poll_;
};

}  // namespace pyamd
