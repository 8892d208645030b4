// An atom's site energy, twice its share of the pair style's energy, and that energy's gradient.
#pragma once

#include <memory>
#include <optional>
#include <unordered_map>
#include <vector>

#include "core/vec3.h"
#include "pointers.h"

namespace pyamd {

class SiteEnergy : protected LAMMPS_NS::Pointers {
 public:
  // The one for the current pair style; an error if there is none.
  static std::unique_ptr<SiteEnergy> create(LAMMPS_NS::LAMMPS *lmp);
  explicit SiteEnergy(LAMMPS_NS::LAMMPS *lmp) : Pointers(lmp) {}

  void lists_rebuilt();

  // One owned atom's site energy, where the style gives it more cheaply than all atoms' energies.
  virtual std::optional<double> of_atom(int /*i*/) { return std::nullopt; }
  // Adds -slope * (gradient of atom i's site energy) to owned and ghost atoms.
  virtual void add_forces(int i, double slope) = 0;
  // Whether add_forces can be trusted for an atom that LAMMPS gives this site energy.
  virtual bool passes_check(int /*i*/, double /*site*/) { return true; }
  // How far a site energy reaches, in cutoffs.
  virtual int reach() const { return 1; }

 protected:
  // Owned and ghost atoms that can come within the cutoff of atom i before the next rebuild.
  const std::vector<int> &candidates(int i);

 private:
  std::vector<Vec3> at_rebuild_;
  std::unordered_map<int, std::vector<int>> candidates_;
};

std::unique_ptr<SiteEnergy> stillinger_weber_site_energy(LAMMPS_NS::LAMMPS *lmp);

}  // namespace pyamd
