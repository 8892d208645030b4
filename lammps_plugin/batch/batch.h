// Replicas of one state that move side by side, one in each lane of a vector.
//
// A call takes the replicas' positions and gives them back, so its result depends on no earlier
// one. Lanes that are left over repeat the first replica. Lengths are in the model's units.
#pragma once

#include <cstdint>
#include <functional>

#include "batch/pairs.h"
#include "core/aligned.h"

namespace pyamd {

// These three are shared with Python: keep in step with pyamd/engine/lanes.py.
struct BatchStretch {
  double timestep, kt, damping;
  std::int64_t steps;  // at most; and afterwards, those that were run
  const std::int64_t *seeds;
  // An atom further than `alarm` from its site ends the stretch, but up to a replica's
  // `quiet_steps` only one further than its `quiet_alarm`.
  double alarm;
  const double *quiet_alarms;
  const std::int64_t *quiet_steps;
  double *times;      // physical
  double *distances;  // of the atom that has raised the alarm, or 0
};

struct BatchRestraints {
  int count, rigid_modes;
  double wall_spring, tube_radius;
  const double *normals, *offsets, *lines;
  const double *holds;  // for each replica: its centre, spring, is_exact and is_wall
  float *heights;       // by step and replica
};

struct BatchBoost {
  int count;
  double width;
  const double *bonds;   // for each: its two atoms, its vector, its strength and its q
  double *first_boosts;  // of each replica, before its first step
  double *passes;        // of its centre and its edge
};

class Batch {
 public:
  explicit Batch(const BatchModel &model);

  void forces(int replicas, const double *x, double *f);
  // `poll` is called at each step, and may throw. The restraints and the boost may be null.
  void run(int replicas, double *x, double *v, BatchStretch &stretch,
           const BatchRestraints *restraints, const BatchBoost *boost,
           const std::function<void()> &poll);
  // Whether so many steps downhill bring all atoms within the distance of each replica's home.
  // Gives the steps that were taken.
  int descend(int replicas, const double *x, const double *homes, double distance, double longest,
              int steps, char *is_home);

 private:
  void place(int replicas, const double *x);
  void list_pairs();

  // Where a mover's coordinate lies: in the drift, the velocities, the places and a caller's array.
  struct Coordinate {
    int of_whole, of_mover, of_record, given;
    double site;
  };
  template <class Visit>
  void for_coordinates(int replicas, Visit visit) const;

  const BatchModel model_;
  const BatchKernels &kernels_;
  const int lanes_;
  SharedPairs pairs_;
  BatchWork work_{};
  std::vector<BatchMover> movers_;
  std::vector<Sphere> spheres_;
  std::vector<float> fixed_densities_;
  Aligned<float> places_, sums_, velocities_, drift_, mean_, furthest_;
};

}  // namespace pyamd
