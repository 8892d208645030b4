#include "driver/fix_pyamd_watch.h"

#include <algorithm>
#include <stdexcept>

#include "atom.h"
#include "comm.h"
#include "group.h"
#include "modify.h"
#include "timer.h"
#include "update.h"

using namespace LAMMPS_NS;

namespace pyamd {

FixPyamdWatch::FixPyamdWatch(LAMMPS *lmp, int narg, char **arg) : Fix(lmp, narg, arg) {
  Arguments words(lmp, "fix pyamd/watch", narg - 3, arg + 3);
  stride_ = int(std::clamp(words.positive("the steps between frames"), 1.0, 1e9));
  history_.resize(std::size_t(std::clamp(words.positive("the number of frames"), 1.0, 1e7)));
  remove_drift_ = words.skip("drift");
  nevery = 1;
}

int FixPyamdWatch::setmask() { return FixConst::END_OF_STEP | FixConst::POST_NEIGHBOR; }

void FixPyamdWatch::init() {
  bias_ = nullptr;
  for (Fix *fix : modify->get_fix_list())
    if (auto *bias = dynamic_cast<FixBias *>(fix)) bias_ = bias;
  watched_count_ = double(group->count(igroup));
}

void FixPyamdWatch::setup_post_neighbor() {
  order_.emplace(lmp);
  post_neighbor();
}

void FixPyamdWatch::post_neighbor() {
  order_->refresh();
  auto ownership = std::make_shared<Ownership>();
  ownership->index = order_->owned();
  for (int i = 0; i < atom->nlocal; ++i)
    ownership->unwrap.push_back(order_->unwrapped(i) - Vec3::at(atom->x[i]));
  ownership_ = ownership;
  list_watched();
}

void FixPyamdWatch::list_watched() {
  watched_.clear();
  if (int(reference_.size()) != 3 * order_->size()) return;
  for (int i = 0; i < atom->nlocal; ++i)
    if (atom->mask[i] & groupbit)
      watched_.emplace_back(
          3 * i, Vec3::at(&reference_[3 * ownership_->index[i]]) - ownership_->unwrap[i]);
}

void FixPyamdWatch::set_reference(const double *positions) {
  reference_.assign(positions, positions + 3 * order_->size());
  list_watched();
}

void FixPyamdWatch::begin() {
  first_step_ = update->ntimestep;
  first_time_ = bias_ ? bias_->physical_time() : 0;
  record(history_[0]);
}

void FixPyamdWatch::arm(const Alarm &alarm) {
  alarm_ = alarm;
  alarmed_ = interrupted_ = false;
  timer->reset_timeout();  // or every run after an alarm would take no steps
}

double FixPyamdWatch::elapsed() const {
  return bias_ ? bias_->physical_time() - first_time_
               : double(update->ntimestep - first_step_) * update->dt;
}

double FixPyamdWatch::furthest_distance() const {
  const double *x = watched_.empty() ? nullptr : atom->x[0];
  double drift[3] = {};
  if (remove_drift_) {
    for (const auto &[offset, place] : watched_) (Vec3::at(x + offset) - place).add_to(drift);
    if (comm->nprocs > 1) MPI_Allreduce(MPI_IN_PLACE, drift, 3, MPI_DOUBLE, MPI_SUM, world);
  }
  const Vec3 mean = (1 / watched_count_) * Vec3::at(drift);
  double furthest = 0, sum = 0;
  for (const auto &[offset, place] : watched_) {
    const double distance = square(Vec3::at(x + offset) - place - mean);
    furthest = std::max(furthest, distance);
    sum += distance;
  }
  if (std::isnan(sum)) furthest = INFINITY;
  if (comm->nprocs > 1) MPI_Allreduce(MPI_IN_PLACE, &furthest, 1, MPI_DOUBLE, MPI_MAX, world);
  return std::sqrt(furthest);
}

void FixPyamdWatch::record(Frame &frame) const {
  frame.step = update->ntimestep;
  frame.time = elapsed();
  frame.ownership = ownership_;
  if (atom->nlocal == 0) return;
  frame.x.assign(atom->x[0], atom->x[0] + 3 * atom->nlocal);
  frame.v.assign(atom->v[0], atom->v[0] + 3 * atom->nlocal);
}

void FixPyamdWatch::end_of_step() {
  const std::int64_t age = update->ntimestep - first_step_;
  if (age % stride_ == 0) record(history_[std::size_t(age / stride_) % history_.size()]);
  distance_ = furthest_distance();
  alarmed_ = distance_ >
             (update->ntimestep < alarm_.quiet_until ? alarm_.quiet_distance : alarm_.distance);
  interrupted_ = poll_.says_stop(world);
  if (alarmed_ || interrupted_ || elapsed() >= alarm_.time_limit) timer->force_timeout();
}

Reading FixPyamdWatch::reading() const {
  if (interrupted_) throw Interrupted();
  const std::int64_t newest = (update->ntimestep - first_step_) / stride_;
  const std::int64_t oldest = std::max<std::int64_t>(0, newest + 1 - std::int64_t(history_.size()));
  return {update->ntimestep, first_step_ + oldest * stride_, elapsed(), distance_, alarmed_};
}

double FixPyamdWatch::frame(std::int64_t step, double *x, double *v) const {
  Frame now;
  if (step == update->ntimestep) record(now);
  const Frame &found =
      step == now.step ? now
                       : history_[std::size_t((step - first_step_) / stride_) % history_.size()];
  if (found.step != step) throw std::runtime_error("that step is not in the history");
  const int size = 3 * order_->size();
  std::fill_n(x, size, 0.0);
  std::fill_n(v, size, 0.0);
  const Ownership &own = *found.ownership;
  for (std::size_t i = 0; i < own.index.size(); ++i) {
    (Vec3::at(&found.x[3 * i]) + own.unwrap[i]).store(x + 3 * own.index[i]);
    Vec3::at(&found.v[3 * i]).store(v + 3 * own.index[i]);
  }
  if (comm->nprocs > 1)
    for (double *values : {x, v})
      MPI_Allreduce(MPI_IN_PLACE, values, size, MPI_DOUBLE, MPI_SUM, world);
  return found.time;
}

}  // namespace pyamd
