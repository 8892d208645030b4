// fix pyamd/watch: the screen for transitions, and the recent frames to find the crossing in.
//
// On every step it measures how far the atoms of its group are from the state's minimum, and ends
// the run when one has strayed. It never changes the trajectory.
#pragma once

#include <memory>
#include <optional>

#include "bias/fix_bias.h"
#include "driver/atom_order.h"
#include "driver/stop_poll.h"
#include "fix.h"

namespace pyamd {

// Shared with Python: keep in step with pyamd/engine/plugin.py.
struct Alarm {
  double distance;        // an atom further than this from its place ends the run,
  double quiet_distance;  // but before the step `quiet_until` only one further than this
  std::int64_t quiet_until;
  double time_limit;  // so does this much physical time
};

struct Reading {
  std::int64_t step, oldest_frame;
  double time, distance;  // physical time since `begin`; of the atom that is furthest out
  std::int64_t alarmed;
};

class FixPyamdWatch : public LAMMPS_NS::Fix {
 public:
  FixPyamdWatch(LAMMPS_NS::LAMMPS *lmp, int narg, char **arg);
  int setmask() override;
  void init() override;
  void setup_post_neighbor() override;
  void post_neighbor() override;
  void end_of_step() override;

  // Starts the clock and the history at the present step.
  void begin();
  void set_reference(const double *positions);
  void arm(const Alarm &alarm);
  Reading reading() const;
  // The present or a recorded step. Returns its physical time.
  double frame(std::int64_t step, double *x, double *v) const;

 private:
  struct Ownership {  // the same for all frames between two list rebuilds
    std::vector<int> index;
    std::vector<Vec3> unwrap;
  };
  struct Frame {
    std::int64_t step = -1;
    double time = 0;
    std::shared_ptr<const Ownership> ownership;
    Vector x, v;
  };

  double elapsed() const;
  double furthest_distance() const;
  void record(Frame &frame) const;
  void list_watched();

  int stride_;
  bool remove_drift_;
  std::optional<AtomOrder> order_;
  const FixBias *bias_ = nullptr;
  Vector reference_;
  std::shared_ptr<const Ownership> ownership_;
  std::vector<std::pair<int, Vec3>> watched_;  // offset into x, and the place in the minimum
  double watched_count_ = 0;
  std::vector<Frame> history_;  // a ring
  Alarm alarm_{};
  std::int64_t first_step_ = 0;
  double first_time_ = 0, distance_ = 0;
  bool alarmed_ = false, interrupted_ = false;
  StopPoll poll_;
};

}  // namespace pyamd
