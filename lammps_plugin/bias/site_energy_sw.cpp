// The Stillinger-Weber site energy's gradient, from the pair style's own forces on small clusters.
//
// LAMMPS gives an atom half of its pair terms P and a third of the triplets T that it is part of,
// so the site energy is P + 2T/3. Taking the atom out of its cluster loses P + T, and its bonds as
// separate dimers hold P: the site energy is 2/3 of the first plus 1/3 of the second.
#include <utility>

#include "atom.h"
#include "bias/site_energy.h"
#include "force.h"
#include "neigh_list.h"
#include "pair.h"

using namespace LAMMPS_NS;

namespace pyamd {
namespace {

class StillingerWeberSite : public SiteEnergy {
 public:
  explicit StillingerWeberSite(LAMMPS *lmp) : SiteEnergy(lmp) {}

  int reach() const override { return 2; }

  void add_forces(int i, double slope) override {
    copies_.clear();
    const std::vector<int> bonded = neighbours(i);
    add_cluster(i, bonded, true, 2.0 / 3);
    add_cluster(i, bonded, false, -2.0 / 3);
    for (int j : bonded) {
      const int a = add_copy(i, 1.0 / 3), b = add_copy(j, 1.0 / 3);
      copies_[a].neighbours = {b};
      copies_[b].neighbours = {a};
    }
    compute_forces_on_copies();
    for (const Copy &copy : copies_)
      (slope * copy.weight * Vec3::at(copy.force)).add_to(atom->f[copy.original]);
  }

 private:
  struct Copy {
    int original;
    double weight, force[3];
    std::vector<int> neighbours;
  };

  std::vector<int> neighbours(int i) {
    std::vector<int> found;
    for (int j : candidates(i))
      if (square(Vec3::at(atom->x[j]) - Vec3::at(atom->x[i])) <
          force->pair->cutforce * force->pair->cutforce)
        found.push_back(j);
    return found;
  }

  int add_copy(int original, double weight) {
    copies_.push_back({original, weight, {}, {}});
    return int(copies_.size()) - 1;
  }

  // Only the centre and its neighbours get lists: no other atom's terms involve the centre.
  void add_cluster(int centre, std::vector<int> members, bool with_centre, double weight) {
    std::unordered_map<int, int> copy_of;
    const auto copy = [&](int original) {
      const auto [entry, is_new] = copy_of.try_emplace(original);
      if (is_new) entry->second = add_copy(original, weight);
      return entry->second;
    };
    if (with_centre) members.push_back(centre);
    for (int j : members) {
      std::vector<int> list;
      for (int k : neighbours(j))
        if (with_centre || k != centre) list.push_back(copy(k));
      const int own = copy(j);
      copies_[own].neighbours = std::move(list);
    }
  }

  void compute_forces_on_copies() {
    std::vector<double *> x, f;
    std::vector<int> type, order, counts;
    std::vector<int *> rows;
    std::vector<tagint> tag;
    for (Copy &copy : copies_) {
      order.push_back(int(x.size()));
      x.push_back(atom->x[copy.original]);
      f.push_back(copy.force);
      type.push_back(atom->type[copy.original]);
      // The style picks a pair's owner by id: images need distinct ids, the same in both clusters.
      tag.push_back(copy.original + 1);
      counts.push_back(int(copy.neighbours.size()));
      rows.push_back(copy.neighbours.data());
    }
    NeighList list(lmp);
    list.copymode = 1;
    list.inum = int(order.size());
    list.ilist = order.data();
    list.numneigh = counts.data();
    list.firstneigh = rows.data();

    Pair *pair = force->pair;
    auto *real_x = std::exchange(atom->x, x.data());
    auto *real_f = std::exchange(atom->f, f.data());
    auto *real_type = std::exchange(atom->type, type.data());
    auto *real_tag = std::exchange(atom->tag, tag.data());
    auto *real_list = std::exchange(pair->list, &list);
    pair->compute(0, 0);
    atom->x = real_x, atom->f = real_f, atom->type = real_type, atom->tag = real_tag;
    pair->list = real_list;
  }

  std::vector<Copy> copies_;
};

}  // namespace

std::unique_ptr<SiteEnergy> stillinger_weber_site_energy(LAMMPS *lmp) {
  return std::make_unique<StillingerWeberSite>(lmp);
}

}  // namespace pyamd
