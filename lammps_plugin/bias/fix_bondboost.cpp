#include "bias/fix_bondboost.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "atom.h"
#include "comm.h"
#include "core/bias_forms.h"
#include "driver/atom_order.h"
#include "group.h"

using namespace LAMMPS_NS;

namespace pyamd {

static constexpr int steps_between_updates = 250;
static constexpr std::size_t values_per_bond = 7;

FixBondBoost::FixBondBoost(LAMMPS *lmp, int narg, char **arg) : FixBias(lmp, narg, arg) {
  Arguments &words = arguments_;
  learning_ = true;
  while (words.more()) {
    const std::string key = words.word("a keyword");
    if (key == "cutoff") {
      cutoff_ = words.positive(key);
    } else if (key == "q") {
      q_ = words.positive(key);
    } else if (key == "strength") {
      learning_ = words.skip("learn");
      if (!learning_) strength_ = words.non_negative(key);
    } else if (key == "ceiling") {
      ceiling_ = words.non_negative(key);
    } else if (key == "reserve") {
      reserve_ = words.non_negative(key);
    } else if (key == "form") {
      const std::string form = words.word(key);
      if (form != "min" && form != "envelope") words.fail("form is min or envelope, not " + form);
      envelope_ = form == "envelope";
    } else if (key == "smooth") {
      smooth_ = true;
    } else if (key == "p") {
      p_ = words.non_negative(key);
    } else if (!read_domain_keyword(key)) {
      words.fail("unknown keyword '" + key + "'");
    }
  }
  if (cutoff_ == 0 || q_ == 0) words.fail("needs cutoff and q");
  if (q_ >= 1 || p_ >= 1) words.fail("q and p must be below 1");
  if (learning_ && envelope_) words.fail("form envelope needs a number for its strength");
  if (smooth_ && envelope_) words.fail("smooth needs form min");
  size_vector = 7;
  open_domains();
  if (domains_ && (learning_ || envelope_))
    words.fail("domain needs form min, and a number for the strength");
  take_reference();
}

void FixBondBoost::take_reference() { rebond(AtomOrder(lmp).positions()); }

void FixBondBoost::rebond(const Vector &flat) {
  const AtomOrder order(lmp);
  std::vector<Vec3> positions(order.size());
  for (int k = 0; k < order.size(); ++k) positions[k] = Vec3::at(&flat[3 * k]);
  Vector in_group(order.size(), 0.0);
  for (int i = 0; i < atom->nlocal; ++i)
    in_group[order.owned()[i]] = (atom->mask[i] & groupbit) != 0;
  order.sum_over_ranks(in_group);

  std::vector<ClosePair> pairs;
  try {
    pairs = close_pairs(positions, cell_of(*domain), cutoff_);
  } catch (const std::runtime_error &problem) {
    error->all(FLERR, "fix bondboost: {}", problem.what());
  }
  bonds_.clear();
  for (const ClosePair &pair : pairs) {
    // A bond to an atom's own image never stretches.
    if (pair.i == pair.j || in_group[pair.i] + in_group[pair.j] == 0) continue;
    if (square(pair.vector) == 0)
      error->all(FLERR, "fix bondboost: atoms {} and {} overlap", order.id(pair.i),
                 order.id(pair.j));
    bonds_.push_back({order.id(pair.i), order.id(pair.j), pair.vector, {}});
  }
  if (bonds_.empty())
    error->all(FLERR, "fix bondboost: group {} has no bond shorter than the cutoff {:g}",
               group->names[igroup], cutoff_);
  reset_bonds();
  if (domains_) assign_sites(order, flat);
}

void FixBondBoost::reset_bonds() {
  owned_.clear();
  fresh_counts_.assign(2 * bonds_.size(), 0.0);
  qs_.assign(bonds_.size(), q_);
  ceilings_.assign(bonds_.size(), learning_ ? ceiling_ : HUGE_VAL);
  adopt_records();
}

void FixBondBoost::set_limits(int count, const double *rows) {
  for (const double *row = rows; row < rows + 4 * count; row += 4)
    for (int end = 0; end < 2; ++end) {
      auto bond = std::lower_bound(bonds_.begin(), bonds_.end(), tagint(row[end]),
                                   [](const Bond &b, tagint id) { return b.first < id; });
      for (; bond != bonds_.end() && bond->first == tagint(row[end]); ++bond) {
        if (bond->second != tagint(row[1 - end])) continue;
        qs_[bond - bonds_.begin()] = row[2];
        ceilings_[bond - bonds_.begin()] = std::min(row[3], learning_ ? ceiling_ : HUGE_VAL);
      }
    }
  adopt_records();
}

void FixBondBoost::init() {
  FixBias::init();
  if (smooth_) {
    weigh_step();
    adopt_records();
  }
  require_ghosts_within(cutoff_ * (1 + *std::max_element(qs_.begin(), qs_.end())));
}

void FixBondBoost::post_neighbor() {
  bank_counts();
  const int nall = atom->nlocal + atom->nghost;
  // A hash table of the atoms and ghosts by id, as a script need not have an atom map.
  std::vector<int> first_copy(std::size_t(2) << std::ilogb(nall + 1), -1), next_copy(nall);
  const auto copies_of = [&](tagint id) -> int & {
    return first_copy[id & (first_copy.size() - 1)];
  };
  for (int i = nall - 1; i >= 0; --i) next_copy[i] = std::exchange(copies_of(atom->tag[i]), i);

  Vector last_strain(bonds_.size(), 0.0);
  for (std::size_t k = 0; k < owned_.bond.size(); ++k)
    last_strain[owned_.bond[k]] = owned_.last_strain[k];
  owned_.clear();
  auto bond = bonds_.begin();
  for (int i = 0; i < atom->nlocal; ++i) {
    if (bond == bonds_.end() || bond->first != atom->tag[i])  // as a rule they come in order
      bond = std::lower_bound(bonds_.begin(), bonds_.end(), atom->tag[i],
                              [](const Bond &b, tagint id) { return b.first < id; });
    for (; bond != bonds_.end() && bond->first == atom->tag[i]; ++bond) {
      // In a small cell the bonded image is not always the nearest one.
      const Vec3 expected = Vec3::at(atom->x[i]) + bond->vector;
      int partner = -1;
      double nearest = std::numeric_limits<double>::infinity();
      for (int copy = copies_of(bond->second); copy >= 0; copy = next_copy[copy]) {
        if (atom->tag[copy] != bond->second) continue;
        const double miss = square(Vec3::at(atom->x[copy]) - expected);
        if (miss < nearest) nearest = miss, partner = copy;
      }
      if (partner < 0) {
        owned_.lost.push_back(int(bond - bonds_.begin()));
        continue;
      }
      const int index = int(bond - bonds_.begin());
      owned_.bond.push_back(index);
      owned_.first.push_back(3 * i);
      owned_.second.push_back(3 * partner);
      owned_.inverse_length.push_back(1 / norm(bond->vector));
      owned_.last_strain.push_back(last_strain[index]);
    }
  }
  if (owned_.bond.empty()) return;
  // Padding repeats the last bond, which changes no minimum.
  const std::size_t padded = (owned_.bond.size() + most_lanes - 1) / most_lanes * most_lanes;
  for (auto *column : {&owned_.first, &owned_.second}) column->resize(padded, column->back());
  for (auto *column : {&owned_.inverse_length, &owned_.last_strain})
    column->resize(padded, column->back());
  for (auto *column : {&owned_.strength, &owned_.stiffness, &owned_.q_squared, &owned_.strain,
                       &owned_.centre_passes, &owned_.edge_passes})
    column->resize(padded, 0.0);
  adopt_records();
}

void FixBondBoost::setup_pre_reverse(int eflag, int vflag) {
  FixBias::setup_pre_reverse(eflag, vflag);
  owned_.last_strain = owned_.strain;  // atoms that were moved between runs passed nothing
}

double FixBondBoost::add_bias() {
  if (domains_) return add_domain_bias();
  return envelope_ ? add_envelope_bias() : add_min_bias();
}

// Applies the force of an energy whose derivative by the bond's strain is `slope`.
void FixBondBoost::pull(int bond, double slope) {
  const int first = owned_.first[bond], second = owned_.second[bond];
  const Vec3 vector = Vec3::at(atom->x[0] + second) - Vec3::at(atom->x[0] + first);
  const double inverse = owned_.inverse_length[bond];
  const Vec3 force = (slope * inverse * inverse / (1 + owned_.strain[bond])) * vector;
  force.add_to(atom->f[0] + first);
  (-1 * force).add_to(atom->f[0] + second);
}

Weakest FixBondBoost::strain_bonds() {
  if (owned_.bond.empty()) return {std::numeric_limits<double>::infinity(), -1};
  // The loop reads four doubles an atom, one more than the last atom has when x is full.
  if (atom->nlocal + atom->nghost == atom->nmax) {
    roomy_x_.assign(atom->x[0], atom->x[0] + 3 * atom->nmax);
    roomy_x_.push_back(0);
  }
  const double *x = atom->nlocal + atom->nghost == atom->nmax ? roomy_x_.data() : atom->x[0];
  return kernels().strain_bonds(x, int(owned_.first.size()), owned_.first.data(),
                                owned_.second.data(), owned_.inverse_length.data(),
                                owned_.strength.data(), owned_.stiffness.data(),
                                owned_.strain.data());
}

double FixBondBoost::add_min_bias() {
  const Weakest weakest = strain_bonds();
  double energy = owned_.lost.empty() ? weakest.energy : 0;
  const int rank = rank_of_lowest(energy);
  if (!(energy > 0) || std::isinf(energy)) return 0;
  if (width_ > 0) return add_smooth_bias(energy);
  if (rank == comm->me)
    pull(weakest.bond, -2 * owned_.stiffness[weakest.bond] * owned_.strain[weakest.bond]);
  return energy;
}

double FixBondBoost::add_envelope_bias() {
  // With equal strengths the bond of lowest energy is the most strained one.
  const Weakest weakest = strain_bonds();
  double lowest = owned_.lost.empty() ? weakest.energy : 0;
  const int rank = rank_of_lowest(lowest);
  if (!(lowest > 0) || std::isinf(lowest)) return 0;

  const int count = int(owned_.bond.size());
  double sums[2] = {0, rank == comm->me ? owned_.strain[weakest.bond] / q_ : 0};
  for (int k = 0; k < count; ++k) sums[0] += owned_.strain[k] * owned_.strain[k];
  if (comm->nprocs > 1) MPI_Allreduce(MPI_IN_PLACE, sums, 2, MPI_DOUBLE, MPI_SUM, world);
  const double per_strain_squared = strength_ / (double(bonds_.size()) * q_ * q_);
  const double mean_energy = strength_ - per_strain_squared * sums[0];
  const ValueAndSlope shape = envelope(sums[1], p_);
  for (int k = 0; k < count; ++k) pull(k, -2 * shape.value * per_strain_squared * owned_.strain[k]);
  if (rank == comm->me) pull(weakest.bond, mean_energy * shape.slope / q_);
  return shape.value * mean_energy;
}

void FixBondBoost::after_step(double boost) {
  if (domains_) sample_strains();
  if (!learning_) return;
  kernels().count_passes(int(owned_.first.size()), owned_.strain.data(), owned_.last_strain.data(),
                         owned_.q_squared.data(), boost, owned_.centre_passes.data(),
                         owned_.edge_passes.data());
  if (++steps_since_update_ < steps_between_updates) return;
  steps_since_update_ = 0;
  Vector counts;
  sum_counts(counts);
  set_counts(counts.data());
}

void FixBondBoost::bank_counts() {
  for (std::size_t k = 0; k < owned_.bond.size(); ++k) {
    fresh_counts_[2 * owned_.bond[k]] += std::exchange(owned_.centre_passes[k], 0.0);
    fresh_counts_[2 * owned_.bond[k] + 1] += std::exchange(owned_.edge_passes[k], 0.0);
  }
}

void FixBondBoost::sum_counts(Vector &counts) const {
  counts = fresh_counts_;
  for (std::size_t k = 0; k < owned_.bond.size(); ++k) {
    counts[2 * owned_.bond[k]] += owned_.centre_passes[k];
    counts[2 * owned_.bond[k] + 1] += owned_.edge_passes[k];
  }
  if (comm->nprocs > 1)
    MPI_Allreduce(MPI_IN_PLACE, counts.data(), int(counts.size()), MPI_DOUBLE, MPI_SUM, world);
  for (std::size_t k = 0; k < bonds_.size(); ++k) {
    counts[2 * k] += bonds_[k].record.centre_passes;
    counts[2 * k + 1] += bonds_[k].record.edge_passes;
  }
}

std::vector<FixBondBoost::Bond> FixBondBoost::bonds() const {
  Vector counts;
  sum_counts(counts);
  std::vector<Bond> copy = bonds_;
  for (std::size_t k = 0; k < copy.size(); ++k) copy[k].record = {counts[2 * k], counts[2 * k + 1]};
  return copy;
}

void FixBondBoost::set_counts(const double *counts) {
  for (auto *column : {&fresh_counts_, &owned_.centre_passes, &owned_.edge_passes})
    std::fill(column->begin(), column->end(), 0.0);
  for (std::size_t k = 0; k < bonds_.size(); ++k)
    bonds_[k].record = {counts[2 * k], counts[2 * k + 1]};
  adopt_records();
}

double FixBondBoost::describe(double *rows) const {
  for (std::size_t k = 0; k < bonds_.size(); ++k) *rows++ = strengths_[k], *rows++ = qs_[k];
  return envelope_ || domains_ ? NAN : width_;
}

void FixBondBoost::adopt_records() {
  strengths_.resize(bonds_.size());
  for (std::size_t k = 0; k < bonds_.size(); ++k)
    strengths_[k] = std::min(
        learning_ ? learned_strength(bonds_[k].record, kT_, reserve_) : strength_, ceilings_[k]);
  if (stride_ > 0) suit_step();
  for (std::size_t k = 0; k < owned_.strength.size(); ++k) {
    const int bond = owned_.bond[std::min(k, owned_.bond.size() - 1)];
    owned_.strength[k] = strengths_[bond];
    owned_.q_squared[k] = qs_[bond] * qs_[bond];
    owned_.stiffness[k] = owned_.strength[k] / owned_.q_squared[k];
  }
}

double FixBondBoost::compute_vector(int n) {
  if (n == 4) return double(bonds_.size());
  if (n == 5) return *std::min_element(strengths_.begin(), strengths_.end());
  if (n == 6) return *std::max_element(strengths_.begin(), strengths_.end());
  return n > 6 ? domain_output(n - 7) : FixBias::compute_vector(n);
}

void FixBondBoost::save(Vector &values) {
  values.insert(values.end(), {cutoff_, q_, temperature_});
  for (const Bond &bond : bonds())
    values.insert(values.end(),
                  {double(bond.first), double(bond.second), bond.vector.x, bond.vector.y,
                   bond.vector.z, bond.record.centre_passes, bond.record.edge_passes});
}

// The positions in a restart file are thermal, so the bonds come from the file too.
void FixBondBoost::load(const double *values, std::size_t count) {
  if (values[0] != cutoff_ && comm->me == 0)
    error->warning(FLERR, "fix bondboost keeps the restart file's bonds, found with cutoff {:g}",
                   values[0]);
  cutoff_ = values[0];
  const bool records_apply = values[1] == q_ && values[2] == temperature_;
  bonds_.clear();
  for (const double *v = values + 3; v < values + count; v += values_per_bond)
    bonds_.push_back({tagint(v[0]), tagint(v[1]), Vec3::at(v + 2),
                      records_apply ? BondRecord{v[5], v[6]} : BondRecord{}});
  reset_bonds();
  if (const AtomOrder order(lmp); domains_) assign_sites(order, order.positions());
}

}  // namespace pyamd
