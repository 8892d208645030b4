// Forces and energy at the present positions, outside LAMMPS's own time loop.
#pragma once

#include "pointers.h"

namespace pyamd {

class ForceCall : protected LAMMPS_NS::Pointers {
 public:
  explicit ForceCall(LAMMPS_NS::LAMMPS *lmp) : Pointers(lmp) {}

  void rebuild_lists();
  // Leaves the forces in atom->f. Ghosts must be up to date. Returns this rank's part of the
  // energy.
  double interatomic(bool with_energy);
};

}  // namespace pyamd
