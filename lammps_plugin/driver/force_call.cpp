#include "driver/force_call.h"

#include <algorithm>

#include "angle.h"
#include "atom.h"
#include "bond.h"
#include "comm.h"
#include "dihedral.h"
#include "domain.h"
#include "force.h"
#include "improper.h"
#include "kspace.h"
#include "modify.h"
#include "neighbor.h"
#include "pair.h"

namespace pyamd {

void ForceCall::rebuild_lists() {
  modify->pre_exchange();
  if (domain->triclinic) domain->x2lamda(atom->nlocal);
  domain->pbc();
  if (domain->box_change) {
    domain->reset_box();
    comm->setup();
    if (neighbor->style) neighbor->setup_bins();
  }
  comm->exchange();
  comm->borders();
  if (domain->triclinic) domain->lamda2x(atom->nlocal + atom->nghost);
  modify->pre_neighbor();
  neighbor->build(1);
  modify->post_neighbor();
}

double ForceCall::interatomic(bool with_energy) {
  const int eflag = with_energy, nall = atom->nlocal + atom->nghost;
  if (nall) std::fill_n(atom->f[0], 3 * nall, 0.0);
  modify->pre_force(0);
  double energy = 0;
  force->pair->compute(eflag, 0);
  const auto add = [&](auto *style) {
    if (!style) return;
    style->compute(eflag, 0);
    energy += style->energy;
  };
  if (atom->molecular != LAMMPS_NS::Atom::ATOMIC) {
    add(force->bond);
    add(force->angle);
    add(force->dihedral);
    add(force->improper);
  }
  // Some angles and dihedrals add to these.
  energy += force->pair->eng_vdwl + force->pair->eng_coul;
  if (force->kspace) {
    force->kspace->compute(eflag, 0);
    if (comm->me == 0) energy += force->kspace->energy;  // already summed over ranks
  }
  if (force->newton) comm->reverse_comm();
  return energy;
}

}  // namespace pyamd
