#include "batch/pairs.h"

#include <algorithm>
#include <cstring>
#include <stdexcept>
#include <tuple>

namespace pyamd {

static constexpr double widest_spread = 5;  // bond lengths from its site: the atoms have run away

SharedPairs::SharedPairs(const BatchModel &model, const BatchKernels &kernels)
    : model_(model), kernels_(kernels), is_mobile_(model.atoms) {
  for (int k = 0; k < 3 * model.atoms; ++k) is_mobile_[k / 3] |= model.is_free[k];
}

void SharedPairs::find_candidates(double reach) {
  std::vector<Vec3> sites(model_.atoms);
  for (int i = 0; i < model_.atoms; ++i)
    sites[i] = (1 / model_.cutoff) * Vec3::at(model_.sites + 3 * i);
  Cell cell;
  for (int k = 0; k < 3; ++k) {
    cell.edge[k] = (1 / model_.cutoff) * Vec3::at(model_.edges + 3 * k);
    cell.periodic[k] = model_.periodic[k];
  }
  candidates_ = close_pairs(sites, cell, reach_ = reach);
  for (ClosePair &pair : candidates_)
    if (std::tuple(!is_mobile_[pair.j], pair.j) < std::tuple(!is_mobile_[pair.i], pair.i))
      pair = {pair.j, pair.i, -1 * pair.vector};
  const auto order = [&](const ClosePair &pair) {
    return std::tuple(pair.i, model_.species[pair.i] != model_.species[pair.j],
                      float(square(pair.vector)), pair.j, pair.vector.x, pair.vector.y,
                      pair.vector.z);
  };
  std::sort(candidates_.begin(), candidates_.end(),
            [&](const ClosePair &a, const ClosePair &b) { return order(a) < order(b); });
}

void SharedPairs::list(const std::vector<Sphere> &spheres, bool of_frozen, BatchWork &work) {
  double spreads[2] = {};  // the two largest
  for (const Sphere &sphere : spheres) {
    const double spread = norm(sphere.centre) + sphere.radius;
    if (!(spread * model_.cutoff < widest_spread * model_.spacing))
      throw std::runtime_error("the replicas' atoms have run away");
    spreads[1] = std::max(spreads[1], std::min(spread, spreads[0]));
    spreads[0] = std::max(spreads[0], spread);
  }
  if (const double reach = 1 + spreads[0] + spreads[1]; reach > reach_)
    find_candidates(reach + 0.3 * model_.spacing / model_.cutoff);
  const int row = octaves * kernels_.pieces;
  pairs_.clear(), owners_.clear(), first_pair_.clear();
  for (const auto &[i, j, vector] : candidates_) {
    const double within = 1 + spheres[i].radius + spheres[j].radius;
    const float y = float(square(vector + spheres[j].centre - spheres[i].centre));
    if (y > within * within || bool(is_mobile_[i]) == of_frozen) continue;
    if (owners_.empty() || owners_.back() != i) owners_.push_back(i);
    const std::size_t run = 2 * owners_.size() - (model_.species[i] == model_.species[j]);
    first_pair_.resize(run, int(pairs_.size()));
    std::uint64_t bits = 0;
    std::memcpy(&bits, &y, sizeof y);
    const int piece = int(bits * kernels_.pieces >> 23) - (128 - octaves) * kernels_.pieces;
    const int table =
        (model_.species[i] * model_.species_count + model_.species[j]) * model_.table_size;
    pairs_.push_back({j, table, std::clamp(piece - kernels_.lanes / 2 + 1, 0, row - kernels_.lanes),
                      float(vector.x), float(vector.y), float(vector.z)});
  }
  first_pair_.resize(2 * owners_.size() + 1, int(pairs_.size()));
  near_pairs_.resize(pairs_.size()), first_near_.resize(first_pair_.size());
  work.owners = int(owners_.size()), work.owner = owners_.data(), work.pairs = pairs_.data();
  work.first_pair = first_pair_.data(), work.first_near = first_near_.data();
  work.near_pairs = near_pairs_.data();
}

}  // namespace pyamd
