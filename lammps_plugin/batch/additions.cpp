#include "batch/additions.h"

#include <numeric>

namespace pyamd {

LanePlanes::LanePlanes(const BatchRestraints &given, const BatchModel &model,
                       const std::vector<BatchMover> &movers, int replicas, int lanes)
    : holds_(4 * lanes) {
  const double cutoff = model.cutoff;
  for (int plane = 0; plane < given.count; ++plane) {
    const double *normal = given.normals + 3 * model.atoms * plane;
    const double level = std::inner_product(normal, normal + 3 * model.atoms, model.sites, 0.0);
    levels_.push_back(float((level - given.offsets[plane]) / cutoff));
    for (std::size_t k = 0; k < movers.size(); ++k)
      if (const Vec3 part = Vec3::at(normal + 3 * movers[k].atom); square(part) > 0)
        terms_.push_back({int(k), float(part.x), float(part.y), float(part.z)});
    first_term_.push_back(int(terms_.size()));
  }
  for (const BatchMover &mover : movers) {
    inverse_masses_.push_back(float(1 / model.masses[mover.atom]));
    if (!given.lines) continue;
    BatchTube &tube = tubes_.emplace_back(BatchTube{mover.atom, {}, {}});
    for (int axis = 0, at = 3 * mover.atom; axis < 3; ++axis, ++at) {
      tube.start[axis] = float((given.lines[at] - model.sites[at]) / cutoff);
      tube.way[axis] = float((given.lines[3 * model.atoms + at] - given.lines[at]) / cutoff);
    }
  }
  const double scales[4] = {1 / cutoff, cutoff * cutoff, 1, 1};
  for (int k = 0; k < 4; ++k)
    for (int lane = 0; lane < lanes; ++lane)
      holds_[k * lanes + lane] =
          float(scales[k] * given.holds[4 * (lane < replicas ? lane : 0) + k]);
  planes.count = given.count, planes.rigid_modes = given.rigid_modes;
  planes.first_term = first_term_.data(), planes.terms = terms_.data(),
  planes.levels = levels_.data();
  planes.tubes = int(tubes_.size()), planes.tube = tubes_.data();
  planes.wall_spring = float(given.wall_spring * cutoff * cutoff);
  planes.tube_radius = float(given.tube_radius / cutoff);
  planes.centre = &holds_[0], planes.spring = &holds_[lanes];
  planes.is_exact = &holds_[2 * lanes], planes.is_wall = &holds_[3 * lanes];
  planes.inverse_masses = inverse_masses_.data();
}

LaneBonds::LaneBonds(const BatchBoost &given, double cutoff, double kt, int replicas, int lanes)
    : lanes_(lanes), low_(given.count), values_((5 * std::size_t(given.count) + 2) * lanes) {
  for (const double *row = given.bonds; row < given.bonds + 7 * given.count; row += 7) {
    const Vec3 way = (1 / cutoff) * Vec3::at(row + 2);
    list_.push_back({int(row[0]), int(row[1]), float(way.x), float(way.y), float(way.z),
                     float(1 / norm(way)), float(row[5]), float(row[6] * row[6])});
  }
  bonds.count = given.count, bonds.bond = list_.data(), bonds.low = low_.data();
  bonds.width = float(given.width), bonds.per_kt = float(1 / kt);
  float *next = values_.data();
  for (float **column : {&bonds.strains, &bonds.last_strains, &bonds.centre_passes,
                         &bonds.edge_passes, &bonds.weights})
    *column = next, next += given.count * lanes;
  std::fill_n(next, replicas, 1.f);
  bonds.is_counted = next, bonds.boost = next + lanes;
}

void LaneBonds::sum_passes(double *passes) const {
  for (int k = 0; k < bonds.count; ++k)
    for (const float *column : {bonds.centre_passes, bonds.edge_passes})
      *passes++ = std::accumulate(column + k * lanes_, column + (k + 1) * lanes_, 0.0);
}

}  // namespace pyamd
