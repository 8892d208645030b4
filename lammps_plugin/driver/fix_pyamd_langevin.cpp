#include "driver/fix_pyamd_langevin.h"

#include <cstring>

#include "arguments.h"
#include "atom.h"
#include "core/noise.h"
#include "force.h"
#include "group.h"
#include "simd/kernels.h"
#include "update.h"

using namespace LAMMPS_NS;

namespace pyamd {

FixPyamdLangevin::FixPyamdLangevin(LAMMPS *lmp, int narg, char **arg) : Fix(lmp, narg, arg) {
  Arguments words(lmp, "fix pyamd/langevin", narg - 3, arg + 3);
  temperature_ = words.non_negative("the temperature");
  damping_ = words.non_negative("the damping time");
  seed_ = scramble(utils::bnumeric(FLERR, words.word("the seed"), false, lmp) + golden_ratio);
  for (int &bit : held_bits_)
    if (words.more()) bit = group->get_bitmask_by_id(FLERR, words.word("a group"), style);
  time_integrate = 1;
}

int FixPyamdLangevin::setmask() {
  return FixConst::INITIAL_INTEGRATE | FixConst::FINAL_INTEGRATE | FixConst::POST_NEIGHBOR;
}

void FixPyamdLangevin::post_neighbor() {
  decay_ = damping_ > 0 ? std::exp(-update->dt / damping_) : 1;
  const double variance = (1 - decay_ * decay_) * force->boltz * temperature_ / force->mvv2e;
  movers_.clear();
  counters_.clear();
  held_.clear();
  for (int i = 0; i < atom->nlocal; ++i) {
    if (!(atom->mask[i] & groupbit)) continue;
    const double mass = atom->rmass ? atom->rmass[i] : atom->mass[atom->type[i]];
    movers_.push_back({3 * i, 0.5 * update->dt * force->ftm2v / mass, std::sqrt(variance / mass)});
    for (int axis = 0; axis < 3; ++axis)
      if (atom->mask[i] & held_bits_[axis]) held_.emplace_back(3 * i + axis, atom->x[i][axis]);
    for (int k = 0; k < 2; ++k)
      counters_.push_back((2 * std::uint64_t(atom->tag[i]) + k) * golden_ratio);
  }
  counters_.resize((counters_.size() + 15) / 16 * 16);  // whole vectors
  first_.resize(counters_.size());
  second_.resize(counters_.size());
}

void FixPyamdLangevin::initial_integrate(int) {
  if (movers_.empty()) return;
  const std::uint64_t key = scramble(seed_ + golden_ratio * std::uint64_t(update->ntimestep));
  if (damping_ > 0)
    kernels().gaussians(int(counters_.size()), counters_.data(), key, first_.data(),
                        second_.data());
  double *__restrict x = atom->x[0], *__restrict v = atom->v[0];
  const double *__restrict f = atom->f[0];
  const double half_dt = 0.5 * update->dt, decay = decay_;
  for (std::size_t k = 0; k < movers_.size(); ++k) {
    const Mover mover = movers_[k];
    const double kicks[3] = {first_[2 * k], first_[2 * k + 1], second_[2 * k]};
    for (int axis = 0; axis < 3; ++axis) {
      const int at = mover.offset + axis;
      const double before = v[at] + mover.half_kick * f[at];
      const double after = decay * before + mover.noise * kicks[axis];
      x[at] += half_dt * (before + after);
      v[at] = after;
    }
  }
  for (const auto &[at, place] : held_) x[at] = place, v[at] = 0;
}

void FixPyamdLangevin::final_integrate() {
  if (movers_.empty()) return;
  double *__restrict v = atom->v[0];
  const double *__restrict f = atom->f[0];
  for (const Mover mover : movers_)
    for (int at = mover.offset; at < mover.offset + 3; ++at) v[at] += mover.half_kick * f[at];
  for (const auto &[at, place] : held_) v[at] = 0;
}

void *FixPyamdLangevin::extract(const char *name, int &dimension) {
  dimension = 0;
  return std::strcmp(name, "t_target") == 0 && damping_ > 0 ? &temperature_ : nullptr;
}

}  // namespace pyamd
