// Every atom of the system in order of id, whichever rank owns it.
#pragma once

#include <vector>

#include "core/linear.h"
#include "core/pair_search.h"
#include "domain.h"
#include "pointers.h"

namespace pyamd {

Cell cell_of(const LAMMPS_NS::Domain &domain);

class AtomOrder : protected LAMMPS_NS::Pointers {
 public:
  explicit AtomOrder(LAMMPS_NS::LAMMPS *lmp);

  int size() const { return int(ids_.size()); }
  LAMMPS_NS::tagint id(int index) const { return ids_[index]; }
  int index(LAMMPS_NS::tagint id) const;  // -1 for an unknown id

  // Notes which atoms this rank owns; call after atoms have migrated or been sorted.
  void refresh();
  const std::vector<int> &owned() const { return owned_; }

  Vec3 unwrapped(int local) const;
  Vector positions() const;  // unwrapped
  Vector gather(double **per_atom) const;
  void sum_over_ranks(Vector &values) const;

  // Moves the atoms a short way, keeping their images; neighbour lists stay as they are.
  void nudge(const double *positions);
  // Moves the atoms any distance and migrates them; neighbour lists need a rebuild.
  void place(const double *positions);

 private:
  void migrate();

  std::vector<LAMMPS_NS::tagint> ids_;
  std::vector<int> owned_;  // order index of each local atom
};

}  // namespace pyamd
