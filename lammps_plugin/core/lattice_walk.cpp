#include "core/lattice_walk.h"

#include <algorithm>
#include <cmath>
#include <utility>

namespace pyamd {

LatticeWalk::LatticeWalk(const LatticeModel &model, std::vector<int> atoms,
                         const std::int32_t *species, double *counts, std::uint64_t seed)
    : model_(model),
      atoms_(std::move(atoms)),
      sites_(model.stencil),
      species_(atoms_.size()),
      around_(model.stencil),
      rates_(model.neighbours),
      has_moved_(atoms_.size()),
      ways_(atoms_.size()),
      counts_(counts),
      random_(seed) {
  for (std::size_t site = 0; site < atoms_.size(); ++site)
    if (atoms_[site] < 0)
      vacancy_ = int(site);
    else
      species_[site] = std::uint8_t(species[atoms_[site]]);
  look_around();
}

LatticeReport LatticeWalk::run(std::int64_t events, double time, double correlation,
                               int most_crossings) {
  LatticeReport report{};
  int crossings = 0;
  while (report.events < events) {
    if (!crossings && (total_ < model_.least_rate || total_ > model_.most_rate)) {
      report.is_untrusted = 1;
      break;
    }
    const double wait = -std::log(1 - uniform()) / total_;
    const bool lasts = crossings && (wait >= correlation || crossings >= most_crossings);
    const double left = time - report.time;
    const double elapsed = std::min(left, lasts ? std::min(wait, correlation) : wait);
    report.time += elapsed;
    counts_[last_kind_ * (model_.kinds + 1) + model_.kinds] += elapsed;
    if (elapsed == left) break;
    if (lasts) {  // the rest of the wait may be drawn again, as it has no memory
      report.events += !trail_.empty();
      trail_.clear();
      crossings = 0;
      continue;
    }
    for (int direction = draw(rates_.data(), uniform() * total_); direction >= 0; ++crossings) {
      const int row = hop_number(direction) * model_.species + around_[1 + direction];
      hop(direction, report);
      if (crossings >= most_crossings) break;
      direction = draw(model_.onward + row * model_.neighbours, uniform());
    }
  }
  return report;
}

int LatticeWalk::take_moves(std::int64_t *atoms, double *vectors) {
  const int count = int(moved_.size());
  for (int k = 0; k < count; ++k) {
    const int atom = moved_[k];
    atoms[k] = atom;
    std::exchange(ways_[atom], Vec3{}).store(vectors + 3 * k);
    has_moved_[atom] = 0;
  }
  moved_.clear();
  return count;
}

void LatticeWalk::look_around() {
  const std::int32_t *route = model_.routes + 2 * model_.basis[vacancy_] * model_.stencil;
  sites_[0] = vacancy_;
  for (int k = 1; k < model_.stencil; ++k) {
    sites_[k] = model_.adjacent[sites_[route[2 * k]] * model_.neighbours + route[2 * k + 1]];
    around_[k] = species_[sites_[k]];
  }
  total_ = 0;
  for (int direction = 0; direction < model_.neighbours; ++direction)
    total_ += rates_[direction] = std::exp(sum(model_.log_rate, direction));
}

double LatticeWalk::sum(const float *table, int direction) const {
  const int count = model_.species, number = hop_number(direction);
  const std::int32_t *pair = model_.pairs + 2 * number * model_.terms;
  table += std::size_t(number * count + around_[1 + direction]) * model_.terms * count * count;
  double found = 0;
  for (int term = 0; term < model_.terms; ++term, pair += 2, table += count * count)
    found += table[around_[pair[0]] * count + around_[pair[1]]];
  return found;
}

// The direction in which the running sum of the weights passes that value, or -1.
int LatticeWalk::draw(const double *weights, double below) const {
  for (int direction = 0; direction < model_.neighbours; ++direction)
    if ((below -= weights[direction]) < 0) return direction;
  return -1;
}

void LatticeWalk::hop(int direction, LatticeReport &report) {
  const int number = hop_number(direction), site = sites_[1 + direction], atom = atoms_[site];
  const int kind = model_.kind[number * model_.species + species_[site]];
  if (trail_.empty() && !report.events) {
    report.first_kind = kind;
    report.first_rate = rates_[direction];
    report.first_barrier = sum(model_.barrier, direction);
  }
  report.energy_change += sum(model_.energy_change, direction);
  report.last_hop = report.time;
  ++report.hops;
  ++counts_[std::exchange(last_kind_, kind) * (model_.kinds + 1) + kind];
  if (!std::exchange(has_moved_[atom], 1)) moved_.push_back(atom);
  ways_[atom] = ways_[atom] + Vec3::at(model_.steps + 3 * number);
  if (!trail_.empty() && trail_.back() == site)
    trail_.pop_back();
  else
    trail_.push_back(vacancy_);
  std::swap(atoms_[site], atoms_[vacancy_]);
  std::swap(species_[site], species_[vacancy_]);
  vacancy_ = site;
  look_around();
}

}  // namespace pyamd
