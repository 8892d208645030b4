#include "driver/pair_pyamd_calculator.h"

#include <algorithm>
#include <cmath>

#include "atom.h"
#include "comm.h"
#include "driver/atom_order.h"
#include "error.h"
#include "memory.h"

using namespace LAMMPS_NS;

namespace pyamd {

PairPyamdCalculator::PairPyamdCalculator(LAMMPS *lmp) : Pair(lmp) {
  single_enable = restartinfo = 0;
  one_coeff = manybody_flag = no_virial_fdotr_compute = 1;
}

PairPyamdCalculator::~PairPyamdCalculator() {
  if (!allocated) return;
  memory->destroy(setflag);
  memory->destroy(cutsq);
}

void PairPyamdCalculator::settings(int narg, char **arg) {
  if (narg != 1) error->all(FLERR, "pair_style pyamd/calculator takes a cutoff");
  cutoff_ = utils::numeric(FLERR, arg[0], false, lmp);
}

void PairPyamdCalculator::coeff(int, char **) {
  if (allocated) return;
  const int size = atom->ntypes + 1;
  memory->create(setflag, size, size, "pair:setflag");
  memory->create(cutsq, size, size, "pair:cutsq");
  std::fill_n(setflag[0], size * size, 1);
  allocated = 1;
}

void PairPyamdCalculator::compute(int eflag, int vflag) {
  ev_init(eflag, vflag);
  if (!function) return;
  const AtomOrder order(lmp);
  const Vector x = order.positions();
  if (!std::isfinite(dot(x, x))) error->all(FLERR, "Non-numeric atom coords");
  Vector results(x.size() + 1);
  char message[message_size] = "";
  if (comm->me == 0) function(x.data(), results.data(), message);
  MPI_Bcast(message, message_size, MPI_CHAR, 0, world);
  failed = message[0];
  if (failed) error->all(FLERR, std::string(message));
  MPI_Bcast(results.data(), int(results.size()), MPI_DOUBLE, 0, world);
  for (int i = 0; i < atom->nlocal; ++i)
    (Vec3::at(atom->f[i]) + Vec3::at(&results[3 * order.owned()[i]])).store(atom->f[i]);
  eng_vdwl = comm->me == 0 ? results.back() : 0;
}

}  // namespace pyamd
