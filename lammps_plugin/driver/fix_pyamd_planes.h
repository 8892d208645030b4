// fix pyamd/planes: restraints on heights above planes in configuration space, on one rank.
//
// The first plane's height is held by a spring, or exactly. The next few hold rigid motions by
// springs. The others are walls that push back only beyond themselves, so the samples taken inside
// them are those of hard walls. Each atom may also be kept in a tube around a line of its own.
#pragma once

#include <optional>

#include "driver/atom_order.h"
#include "fix.h"

namespace pyamd {

// Shared with Python: keep in step with pyamd/engine/plugin.py.
struct Restraint {
  double centre, spring, wall_spring, tube_radius;
  int exact, rigid_modes;
};

class FixPyamdPlanes : public LAMMPS_NS::Fix {
 public:
  using Fix::Fix;
  int setmask() override;
  void setup_post_neighbor() override;
  void post_neighbor() override;
  void setup(int) override { push(); }
  void post_integrate() override;
  void post_force(int) override;

  // Each normal has three numbers for every atom. `lines` is null, or has the first ends of all
  // tubes and then the second ones. A run with set-up must follow.
  void set(int count, const double *normals, const double *offsets, const double *lines,
           const Restraint &restraint);
  // The first plane's height at every step since `set` that was inside the walls.
  const Vector &samples() const { return samples_; }

 private:
  struct Plane {
    std::vector<std::pair<int, Vec3>> terms;  // local atom, its part of the normal
    double offset;                            // for wrapped positions
  };

  struct Tube {
    int atom;
    Vec3 start, way;  // for its wrapped position
  };

  double height(const Plane &plane) const;
  void keep_in_tubes();
  std::optional<double> push();

  Vector normals_, offsets_, lines_, samples_;
  Restraint restraint_{};
  std::optional<AtomOrder> order_;
  std::vector<Plane> planes_;
  std::vector<Tube> tubes_;
};

}  // namespace pyamd
