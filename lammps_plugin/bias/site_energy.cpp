#include "bias/site_energy.h"

#include <algorithm>
#include <utility>

#include "atom.h"
#include "eam/pair_eam_fast.h"
#include "error.h"
#include "force.h"
#include "neigh_list.h"
#include "neighbor.h"
#include "pair.h"

using namespace LAMMPS_NS;

namespace pyamd {

void SiteEnergy::lists_rebuilt() {
  candidates_.clear();
  at_rebuild_.resize(atom->nlocal + atom->nghost);
  for (std::size_t i = 0; i < at_rebuild_.size(); ++i) at_rebuild_[i] = Vec3::at(atom->x[i]);
}

const std::vector<int> &SiteEnergy::candidates(int i) {
  const auto [entry, is_new] = candidates_.try_emplace(i);
  if (is_new)
    for (int j = 0; j < int(at_rebuild_.size()); ++j)
      if (square(at_rebuild_[j] - at_rebuild_[i]) < neighbor->cutneighmaxsq && j != i)
        entry->second.push_back(j);
  return entry->second;
}

namespace {

// A site energy that depends only on the distances from the atom to its neighbours.
class RadialSite : public SiteEnergy {
 protected:
  using SiteEnergy::SiteEnergy;

  template <class Visit>
  void each_neighbour(int i, Visit visit) {
    const double *cutoffs_squared = force->pair->cutsq[atom->type[i]];
    const double *x = atom->x[0];
    const Vec3 centre = Vec3::at(x + 3 * i);
    for (int j : candidates(i)) {
      const Vec3 outward = Vec3::at(x + 3 * j) - centre;
      const double r2 = square(outward);
      if (r2 < cutoffs_squared[atom->type[j]]) visit(j, outward, r2);
    }
  }

  // `repulsion(j, r2)` is -(dV/dr) / r.
  template <class Repulsion>
  void push_neighbours(int i, double slope, Repulsion repulsion) {
    Vec3 total;
    each_neighbour(i, [&](int j, Vec3 outward, double r2) {
      const Vec3 push = slope * repulsion(j, r2) * outward;
      push.add_to(atom->f[j]);
      total = total - push;
    });
    total.add_to(atom->f[i]);
  }

  struct Single {
    double energy, repulsion;
  };
  Single single(int i, int j, double r2) {
    Single result{};
    result.energy =
        force->pair->single(i, j, atom->type[i], atom->type[j], r2, 1, 1, result.repulsion);
    return result;
  }

  double repulsion_by_differences(int i, int j, double r2) {
    const double h = 1e-6 * r2;
    return (single(i, j, r2 - h).energy - single(i, j, r2 + h).energy) / h;
  }
};

class PairwiseSite : public RadialSite {
 public:
  explicit PairwiseSite(LAMMPS *lmp) : RadialSite(lmp) {}

  std::optional<double> of_atom(int i) override {
    double sum = 0;
    each_neighbour(i, [&](int j, Vec3, double r2) { sum += single(i, j, r2).energy; });
    return sum;
  }

  void add_forces(int i, double slope) override {
    push_neighbours(i, slope, [&](int j, double r2) { return single(i, j, r2).repulsion; });
  }

  bool passes_check(int i, double site) override {
    double sum = 0, size = 0, largest = 0, worst = 0;
    each_neighbour(i, [&](int j, Vec3, double r2) {
      const Single pair = single(i, j, r2);
      sum += pair.energy;
      size += std::fabs(pair.energy);
      largest = std::max({largest, std::fabs(pair.repulsion), std::fabs(pair.energy) / r2});
      if (r2 < 0.9999 * force->pair->cutsq[atom->type[i]][atom->type[j]])
        worst = std::max(worst, std::fabs(pair.repulsion - repulsion_by_differences(i, j, r2)));
    });
    return std::fabs(sum - site) <= 1e-6 * size && worst <= 1e-3 * largest;
  }
};

class StockEamSite : public RadialSite {
 public:
  explicit StockEamSite(LAMMPS *lmp) : RadialSite(lmp), list_(lmp) { list_.copymode = 1; }

  std::optional<double> of_atom(int i) override {
    if (!force->pair->atomic_energy_enable) return std::nullopt;
    if (int(counts_.size()) <= i) counts_.resize(i + 1), rows_.resize(i + 1);
    counts_[i] = int(candidates(i).size());
    rows_[i] = const_cast<int *>(candidates(i).data());
    list_.numneigh = counts_.data();
    list_.firstneigh = rows_.data();
    return 2 * force->pair->compute_atomic_energy(i, &list_);
  }

  // The force from single() is linear in both atoms' F', so with 2 F' on this atom and none on its
  // neighbour it is the site energy's, but for a share of the embedding energy that leaks in over
  // r^2. That share is one constant for the atom, and a difference of the energy measures it.
  void add_forces(int i, double slope) override {
    int columns = 0;
    auto *fp = static_cast<double *>(force->pair->extract_peratom("fp", columns));
    auto *rho = static_cast<double *>(force->pair->extract_peratom("rho", columns));
    // Beyond the table's end the share would depend on F'; at zero density it does not.
    const double own_fp = std::exchange(fp[i], 0.0), own_rho = std::exchange(rho[i], 0.0);
    const double probe = 0.4 * force->pair->cutsq[atom->type[i]][atom->type[i]];
    const double leak =
        (single(i, i, probe).repulsion - repulsion_by_differences(i, i, probe)) * probe;
    fp[i] = 2 * own_fp;
    push_neighbours(i, slope, [&](int j, double r2) {
      const double neighbour_fp = std::exchange(fp[j], 0.0);
      const double repulsion = single(i, j, r2).repulsion - leak / r2;
      fp[j] = neighbour_fp;
      return repulsion;
    });
    fp[i] = own_fp;
    rho[i] = own_rho;
  }

 private:
  NeighList list_;
  std::vector<int> counts_;
  std::vector<int *> rows_;
};

class FastEamSite : public RadialSite {
 public:
  FastEamSite(LAMMPS *lmp, const PairEamFast &pair) : RadialSite(lmp), pair_(pair) {}

  std::optional<double> of_atom(int i) override {
    double sum = 2 * pair_.embedding_energy(i);
    each_neighbour(i, [&](int j, Vec3, double r2) { sum += terms(i, j, r2).pair; });
    return sum;
  }

  void add_forces(int i, double slope) override {
    const double weight = 2 * pair_.embedding_slope(i);
    push_neighbours(i, slope, [&](int j, double r2) {
      const EamTerms t = terms(i, j, r2);
      return -(weight * t.density_slope_over_r + t.pair_slope_over_r);
    });
  }

 private:
  EamTerms terms(int i, int j, double r2) const {
    return pair_.tables().terms(atom->type[i], atom->type[j], r2);
  }
  const PairEamFast &pair_;
};

}  // namespace

std::unique_ptr<SiteEnergy> SiteEnergy::create(LAMMPS *lmp) {
  Pair *pair = lmp->force->pair;
  const std::string name = lmp->force->pair_style;
  const auto refuse = [&](const char *why) {
    lmp->error->all(FLERR, "fix localboost cannot use pair style {}: {}. Use fix bondboost", name,
                    why);
  };
  // For a pair potential the force check finds the exclusions that matter.
  if (pair->manybody_flag &&
      lmp->neighbor->nex_type + lmp->neighbor->nex_group + lmp->neighbor->nex_mol)
    refuse("neigh_modify exclude hides pairs");
  if (auto *fast = dynamic_cast<PairEamFast *>(pair))
    return std::make_unique<FastEamSite>(lmp, *fast);
  for (const std::string eam : {"eam", "eam/alloy", "eam/fs"})
    if (name == eam || name == eam + "/opt" || name == eam + "/omp")
      return std::make_unique<StockEamSite>(lmp);
  if (name == "sw" && pair->manybody_flag) return stillinger_weber_site_energy(lmp);
  if (pair->manybody_flag || !pair->single_enable)
    refuse("the gradient of its site energy is not known");
  return std::make_unique<PairwiseSite>(lmp);
}

}  // namespace pyamd
