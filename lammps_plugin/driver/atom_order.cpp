#include "driver/atom_order.h"

#include <algorithm>
#include <numeric>

#include "atom.h"
#include "comm.h"
#include "domain.h"
#include "error.h"
#include "lammps.h"
#include "update.h"

using namespace LAMMPS_NS;

namespace pyamd {

AtomOrder::AtomOrder(LAMMPS *lmp) : Pointers(lmp) {
  if (!atom->tag_enable) error->all(FLERR, "pyamd's styles need atom ids");
  if (atom->natoms > MAXSMALLINT / 8) error->all(FLERR, "Too many atoms for pyamd's styles");
  std::vector<int> counts(comm->nprocs), starts(comm->nprocs + 1, 0);
  MPI_Allgather(&atom->nlocal, 1, MPI_INT, counts.data(), 1, MPI_INT, world);
  std::partial_sum(counts.begin(), counts.end(), starts.begin() + 1);
  ids_.resize(starts.back());
  MPI_Allgatherv(atom->tag, atom->nlocal, MPI_LMP_TAGINT, ids_.data(), counts.data(), starts.data(),
                 MPI_LMP_TAGINT, world);
  std::sort(ids_.begin(), ids_.end());
  refresh();
}

int AtomOrder::index(tagint id) const {
  if (id >= 1 && id <= size() && ids_[id - 1] == id) return int(id - 1);
  const auto found = std::lower_bound(ids_.begin(), ids_.end(), id);
  return found != ids_.end() && *found == id ? int(found - ids_.begin()) : -1;
}

void AtomOrder::refresh() {
  owned_.resize(atom->nlocal);
  for (int i = 0; i < atom->nlocal; ++i) {
    owned_[i] = index(atom->tag[i]);
    if (owned_[i] < 0) error->one(FLERR, "Atom {} was added while pyamd was running", atom->tag[i]);
  }
}

Cell cell_of(const Domain &domain) {
  const double *h = domain.h;
  const bool tilted = domain.triclinic;
  return {
      {{h[0], 0, 0}, {tilted ? h[5] : 0, h[1], 0}, {tilted ? h[4] : 0, tilted ? h[3] : 0, h[2]}},
      {domain.xperiodic != 0, domain.yperiodic != 0,
       domain.zperiodic != 0 && domain.dimension == 3}};
}

Vec3 AtomOrder::unwrapped(int local) const {
  double position[3];
  domain->unmap(atom->x[local], atom->image[local], position);
  return Vec3::at(position);
}

void AtomOrder::sum_over_ranks(Vector &values) const {
  if (comm->nprocs > 1)
    MPI_Allreduce(MPI_IN_PLACE, values.data(), int(values.size()), MPI_DOUBLE, MPI_SUM, world);
}

Vector AtomOrder::positions() const {
  Vector all(3 * ids_.size(), 0.0);
  for (int i = 0; i < atom->nlocal; ++i) unwrapped(i).store(&all[3 * owned_[i]]);
  sum_over_ranks(all);
  return all;
}

Vector AtomOrder::gather(double **per_atom) const {
  Vector all(3 * ids_.size(), 0.0);
  for (int i = 0; i < atom->nlocal; ++i) Vec3::at(per_atom[i]).store(&all[3 * owned_[i]]);
  sum_over_ranks(all);
  return all;
}

static constexpr imageint home_image =
    (imageint(IMGMAX) << IMG2BITS) | (imageint(IMGMAX) << IMGBITS) | imageint(IMGMAX);

void AtomOrder::nudge(const double *positions) {
  for (int i = 0; i < atom->nlocal; ++i) {
    Vec3::at(positions + 3 * owned_[i]).store(atom->x[i]);
    if (atom->image[i] != home_image) domain->unmap_inv(atom->x[i], atom->image[i]);
  }
}

void AtomOrder::migrate() {
  for (int i = 0; i < atom->nlocal; ++i) domain->remap(atom->x[i], atom->image[i]);
  if (comm->nprocs == 1) return;
  if (!update->first_update) lmp->init();  // or the exchange reads settings that were never made
  if (domain->triclinic) domain->x2lamda(atom->nlocal);
  domain->pbc();
  domain->reset_box();
  comm->setup();
  comm->exchange();
  if (domain->triclinic) domain->lamda2x(atom->nlocal);
  refresh();
}

void AtomOrder::place(const double *target) {
  const auto jump_to = [&](const double *positions) {
    std::fill_n(atom->image, atom->nlocal, home_image);
    nudge(positions);
    migrate();
  };
  // LAMMPS hands atoms only to adjacent ranks, so a long move is made in stages.
  const int most_ranks = *std::max_element(comm->procgrid, comm->procgrid + 3);
  if (most_ranks > 2) {
    Vector stage = positions(), path(target, target + stage.size());
    add_scaled(path, -1, stage);
    double furthest = 0;
    for (double part : path) furthest = std::max(furthest, std::fabs(part));
    const double width = *std::min_element(domain->prd, domain->prd + 3) / most_ranks;
    const int stages = 1 + int(4 * furthest / width);
    for (int k = 1; k < stages; ++k) {
      add_scaled(stage, 1.0 / stages, path);
      jump_to(stage.data());
    }
  }
  jump_to(target);
}

}  // namespace pyamd
