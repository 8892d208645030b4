#include "batch/batch.h"

#include <algorithm>
#include <optional>

#include "batch/additions.h"
#include "core/noise.h"
#include "simd/kernels.h"

namespace pyamd {

// A sphere is so many times as wide as the replicas are spread. With less, pairs are listed too
// often, and with more, too many are out of range.
static constexpr double sphere_over_spread = 1.7;
static constexpr double least_room = 0.04, most_room = 0.25;  // bond lengths beyond that spread

Batch::Batch(const BatchModel &model)
    : model_(model),
      kernels_(*kernels().batch),
      lanes_(kernels_.lanes),
      pairs_(model, kernels_),
      spheres_(model.atoms),
      fixed_densities_(model.atoms),
      places_(4 * model.atoms * lanes_),
      sums_(places_),
      drift_(3 * lanes_),
      mean_(drift_),
      furthest_(lanes_) {
  for (int i = 0; i < model.atoms; ++i) {
    const char *is_free = model.is_free + 3 * i;
    if (is_free[0] || is_free[1] || is_free[2])
      movers_.push_back({i, {float(is_free[0]), float(is_free[1]), float(is_free[2])}, {}, {}, 0});
  }
  velocities_.resize(3 * movers_.size() * lanes_);
  work_.atoms = model.atoms, work_.movers = int(movers_.size()), work_.mover = movers_.data();
  work_.places = places_.data(), work_.sums = sums_.data(), work_.velocities = velocities_.data();
  work_.tables = model.tables, work_.embedding = model.embedding, work_.species = model.species;
  work_.drift = drift_.data(), work_.mean = mean_.data(), work_.furthest = furthest_.data();
  work_.fixed_densities = fixed_densities_.data();
  std::copy_n(model.drifts, 3, work_.drifts);
  if (!model.embedding || work_.movers == model.atoms) return;
  pairs_.list(spheres_, true, work_);
  kernels_.densities(work_);
  for (int i = 0; i < model.atoms; ++i) fixed_densities_[i] = sums_[(4 * i + 3) * lanes_];
}

template <class Visit>
void Batch::for_coordinates(int replicas, Visit visit) const {
  for (int lane = 0; lane < lanes_; ++lane) {
    const int first = 3 * model_.atoms * (lane < replicas ? lane : 0);
    for (int k = 0; k < work_.movers; ++k)
      for (int axis = 0, atom = movers_[k].atom; axis < 3; ++axis)
        visit(Coordinate{axis * lanes_ + lane, (3 * k + axis) * lanes_ + lane,
                         (4 * atom + axis) * lanes_ + lane, first + 3 * atom + axis,
                         model_.sites[3 * atom + axis]});
  }
}

void Batch::place(int replicas, const double *x) {
  std::vector<double> sums(drift_.size());
  for_coordinates(replicas, [&](Coordinate at) { sums[at.of_whole] += x[at.given] - at.site; });
  for (std::size_t k = 0; k < sums.size(); ++k)
    drift_[k] = float(sums[k] * model_.drifts[k / lanes_] / (work_.movers * model_.cutoff)),
    mean_[k] = 0;
  for_coordinates(replicas, [&](Coordinate at) {
    places_[at.of_record] = float((x[at.given] - at.site) / model_.cutoff - drift_[at.of_whole]);
  });
  list_pairs();
}

void Batch::list_pairs() {
  std::vector<double> spreads;
  for (const BatchMover &mover : movers_) {
    const float *own = &places_[4 * mover.atom * lanes_];
    const auto in = [&](int lane) {
      return Vec3{own[lane], own[lanes_ + lane], own[2 * lanes_ + lane]};
    };
    Sphere &sphere = spheres_[mover.atom] = {};
    for (int lane = 0; lane < lanes_; ++lane)
      sphere.centre = sphere.centre + (1.0 / lanes_) * in(lane);
    for (int lane = 0; lane < lanes_; ++lane)
      sphere.radius = std::max(sphere.radius, square(in(lane) - sphere.centre));
    spreads.push_back(sphere.radius = std::sqrt(sphere.radius));
  }
  const auto median = spreads.begin() + spreads.size() / 2;
  std::nth_element(spreads.begin(), median, spreads.end());
  const double bond = model_.spacing / model_.cutoff;
  for (BatchMover &mover : movers_) {
    Sphere &sphere = spheres_[mover.atom];
    const double usual = sphere_over_spread * std::max(sphere.radius, *median);
    sphere.radius += std::clamp(usual - sphere.radius, least_room * bond, most_room * bond);
    for (int axis = 0; axis < 3; ++axis) mover.centre[axis] = float(sphere.centre[axis]);
    mover.room = float(sphere.radius * sphere.radius);
  }
  pairs_.list(spheres_, false, work_);
}

void Batch::forces(int replicas, const double *x, double *f) {
  place(replicas, x);
  kernels_.forces(work_);
  for_coordinates(replicas,
                  [&](Coordinate at) { f[at.given] = sums_[at.of_record] / model_.cutoff; });
}

void Batch::run(int replicas, double *x, double *v, BatchStretch &stretch,
                const BatchRestraints *restraints, const BatchBoost *boost,
                const std::function<void()> &poll) {
  const double cutoff = model_.cutoff, step = stretch.timestep;
  const double decay = stretch.damping > 0 ? std::exp(-step / stretch.damping) : 1;
  for (BatchMover &mover : movers_)
    for (int axis = 0; axis < 3; ++axis) {
      const double mobility =
          model_.is_free[3 * mover.atom + axis] / (model_.masses[mover.atom] * cutoff * cutoff);
      mover.half_kick[axis] = float(0.5 * step * mobility);
      mover.noise[axis] = float(std::sqrt((1 - decay * decay) * stretch.kt * mobility));
    }
  place(replicas, x);
  for_coordinates(replicas,
                  [&](Coordinate at) { velocities_[at.of_mover] = float(v[at.given] / cutoff); });
  std::optional<LanePlanes> planes;
  std::optional<LaneBonds> bonds;
  if (restraints) planes.emplace(*restraints, model_, movers_, replicas, lanes_);
  if (boost) bonds.emplace(*boost, cutoff, stretch.kt, replicas, lanes_);

  // Each counter gives two normal numbers.
  std::vector<std::uint64_t> counters;
  for (int k = 0; k < (3 * work_.movers + 1) / 2; ++k)
    for (int lane = 0; lane < lanes_; ++lane)
      counters.push_back(scramble(stretch.seeds[lane < replicas ? lane : 0]) + k * golden_ratio);
  Aligned<float> normals(2 * counters.size()), heights(lanes_);
  const auto find_forces = [&](bool has_moved) {
    kernels_.forces(work_);
    if (planes) kernels_.restrain(work_, planes->planes, heights.data());
    if (bonds) kernels_.bias(work_, bonds->bonds, has_moved);
  };

  find_forces(false);
  if (bonds) std::copy_n(bonds->bonds.boost, replicas, boost->first_boosts);
  std::int64_t done = 0;
  for (bool is_alarmed = false; done < stretch.steps && !is_alarmed; ++done) {
    poll();
    if (decay < 1)
      kernels().gaussians(int(counters.size()), counters.data(),
                          scramble(golden_ratio * (done + 1)), normals.data(),
                          normals.data() + counters.size());
    if (!kernels_.move(work_, normals.data(), float(0.5 * step), float(decay))) list_pairs();
    if (planes) kernels_.constrain(work_, planes->planes);
    find_forces(true);
    kernels_.kick(work_);
    for (int k = 0; k < replicas; ++k) {
      stretch.times[k] += bonds ? step * bonds->bonds.boost[k] : step;
      if (planes) restraints->heights[done * replicas + k] = heights[k] * float(cutoff);
      const double alarm = done < stretch.quiet_steps[k] ? stretch.quiet_alarms[k] : stretch.alarm;
      if (furthest_[k] * cutoff * cutoff > alarm * alarm)
        is_alarmed = true, stretch.distances[k] = cutoff * std::sqrt(furthest_[k]);
    }
  }
  stretch.steps = done;
  if (bonds) bonds->sum_passes(boost->passes);
  for_coordinates(replicas, [&](Coordinate at) {
    x[at.given] = at.site + cutoff * (double(places_[at.of_record]) + drift_[at.of_whole]);
    v[at.given] = cutoff * velocities_[at.of_mover];
  });
}

int Batch::descend(int replicas, const double *x, const double *homes, double distance,
                   double longest, int steps, char *is_home) {
  Aligned<float> home(velocities_.size()), last(2 * home.size()), arrived(lanes_);
  for_coordinates(replicas, [&](Coordinate at) {
    home[at.of_mover] = float((homes[at.given] - at.site) / model_.cutoff);
  });
  place(replicas, x);
  int done = 0;
  for (; done < steps && std::count(arrived.begin(), arrived.end(), 0.f); ++done) {
    kernels_.forces(work_);
    if (!kernels_.descend(work_, home.data(), float(distance / model_.cutoff),
                          float(longest / model_.cutoff), last.data(), arrived.data()))
      list_pairs();
  }
  std::copy_n(arrived.begin(), replicas, is_home);
  return done;
}

}  // namespace pyamd
