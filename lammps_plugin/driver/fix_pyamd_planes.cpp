#include "driver/fix_pyamd_planes.h"

#include <algorithm>
#include <cmath>
#include <stdexcept>

#include "atom.h"
#include "comm.h"

using namespace LAMMPS_NS;

namespace pyamd {

int FixPyamdPlanes::setmask() {
  return FixConst::POST_INTEGRATE | FixConst::POST_FORCE | FixConst::POST_NEIGHBOR;
}

void FixPyamdPlanes::set(int count, const double *normals, const double *offsets,
                         const double *lines, const Restraint &restraint) {
  if (comm->nprocs > 1) throw std::runtime_error("fix pyamd/planes runs on one rank");
  normals_.assign(normals, normals + 3 * atom->natoms * count);
  offsets_.assign(offsets, offsets + count);
  lines_.assign(lines, lines ? lines + 6 * atom->natoms : nullptr);
  restraint_ = restraint;
  samples_.clear();
}

void FixPyamdPlanes::setup_post_neighbor() {
  order_.emplace(lmp);
  post_neighbor();
}

void FixPyamdPlanes::post_neighbor() {
  order_->refresh();
  planes_.assign(offsets_.size(), {});
  for (std::size_t k = 0; k < planes_.size(); ++k) {
    planes_[k].offset = offsets_[k];
    for (int i = 0; i < atom->nlocal; ++i) {
      const Vec3 normal = Vec3::at(&normals_[3 * (k * order_->size() + order_->owned()[i])]);
      if (square(normal) == 0) continue;
      planes_[k].terms.emplace_back(i, normal);
      planes_[k].offset -= dot(normal, order_->unwrapped(i) - Vec3::at(atom->x[i]));
    }
  }
  tubes_.clear();
  for (int i = 0; i < atom->nlocal && !lines_.empty(); ++i) {
    const double *start = &lines_[3 * order_->owned()[i]], *end = start + 3 * order_->size();
    const Vec3 wrap = Vec3::at(atom->x[i]) - order_->unwrapped(i);
    if (atom->mask[i] & groupbit)
      tubes_.push_back({i, Vec3::at(start) + wrap, Vec3::at(end) - Vec3::at(start)});
  }
}

void FixPyamdPlanes::keep_in_tubes() {
  const double radius = restraint_.tube_radius;
  for (const auto &[i, start, way] : tubes_) {
    Vec3 out = Vec3::at(atom->x[i]) - start;
    if (square(out) <= radius * radius) continue;
    out = out - std::clamp(dot(out, way) / (square(way) + 1e-300), 0.0, 1.0) * way;
    if (const double distance = std::sqrt(square(out)); distance > radius)
      (restraint_.wall_spring * (radius / distance - 1) * out).add_to(atom->f[i]);
  }
}

double FixPyamdPlanes::height(const Plane &plane) const {
  double sum = -plane.offset;
  for (const auto &[i, normal] : plane.terms) sum += dot(normal, Vec3::at(atom->x[i]));
  return sum;
}

// Motion across a plane separates in mass-weighted coordinates, so removing it is the constraint.
void FixPyamdPlanes::post_integrate() {
  if (!restraint_.exact) return;
  const auto mass = [&](int i) { return atom->rmass ? atom->rmass[i] : atom->mass[atom->type[i]]; };
  double inverse_mass = 0, speed = 0;
  for (const auto &[i, normal] : planes_[0].terms) {
    inverse_mass += square(normal) / mass(i);
    speed += dot(normal, Vec3::at(atom->v[i]));
  }
  const double excess = height(planes_[0]) - restraint_.centre;
  for (const auto &[i, normal] : planes_[0].terms) {
    const Vec3 share = (-1 / (mass(i) * inverse_mass)) * normal;
    (excess * share).add_to(atom->x[i]);
    (speed * share).add_to(atom->v[i]);
  }
}

// Adds the forces, and gives the first plane's height if no wall is touched.
std::optional<double> FixPyamdPlanes::push() {
  std::optional<double> sample;
  for (std::size_t k = 0; k < planes_.size(); ++k) {
    const double above = height(planes_[k]);
    const bool is_wall = int(k) > restraint_.rigid_modes;
    if (is_wall && above <= 0) continue;
    if (k == 0) sample = above;
    if (is_wall) sample.reset();
    const double pull =
        k == 0 ? restraint_.spring * (above - restraint_.centre) : restraint_.wall_spring * above;
    for (const auto &[i, normal] : planes_[k].terms) (-pull * normal).add_to(atom->f[i]);
  }
  keep_in_tubes();
  return sample;
}

void FixPyamdPlanes::post_force(int) {
  if (const auto sample = push()) samples_.push_back(*sample);
}

}  // namespace pyamd
