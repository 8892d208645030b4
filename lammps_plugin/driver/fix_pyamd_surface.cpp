#include "driver/fix_pyamd_surface.h"

#include <algorithm>
#include <numeric>
#include <stdexcept>
#include <utility>

#include "atom.h"
#include "comm.h"
#include "modify.h"
#include "neighbor.h"

namespace pyamd {

void FixPyamdSurface::setup(int) {
  order_.emplace(lmp);
  centre_ = order_->positions();
  last_x_.clear();
}

void FixPyamdSurface::centre(const double *x) {
  if (!std::all_of(x, x + coordinates(), [](double value) { return std::fabs(value) < 1e30; }))
    throw std::runtime_error("a position is not finite");
  order_->nudge(centre_.data());
  order_->place(x);
  centre_.assign(x, x + coordinates());
  call_.rebuild_lists();
  order_->refresh();
  int present = atom->nlocal;
  MPI_Allreduce(MPI_IN_PLACE, &present, 1, MPI_INT, MPI_SUM, world);
  if (present != order_->size()) throw std::runtime_error("an atom left the box");
  // A pair style may do its own set-up on the first call after a rebuild.
  lists_are_new_ = remembers_;
  if (!remembers_) call_.interatomic(false);
}

double FixPyamdSurface::evaluate(const double *x, double *forces) {
  if (bypass) return ask_directly(x, forces);
  if (!remembers_) return compute(x, forces);
  if (last_x_.empty() || !std::equal(last_x_.begin(), last_x_.end(), x)) {
    last_x_.clear();
    last_forces_.resize(coordinates());
    last_energy_ = compute(x, last_forces_.data());
    last_x_.assign(x, x + coordinates());
  }
  std::copy(last_forces_.begin(), last_forces_.end(), forces);
  return last_energy_;
}

double FixPyamdSurface::ask_directly(const double *x, double *forces) {
  if (poll_.says_stop(world)) throw Interrupted();
  if (!std::isfinite(std::inner_product(x, x + coordinates(), x, 0.0)))
    throw std::runtime_error("a position is not finite");
  ++calls;
  Vector results(coordinates() + 1);
  char message[PairPyamdCalculator::message_size] = "";
  bypass(x, results.data(), message);
  if ((PairPyamdCalculator::failed = message[0]))
    throw std::runtime_error(std::string("ERROR: ") + message);
  std::copy_n(results.begin(), coordinates(), forces);
  return results.back();
}

double FixPyamdSurface::compute(const double *x, double *forces) {
  if (poll_.says_stop(world)) throw Interrupted();
  ++calls;
  order_->nudge(x);
  if (neighbor->decide()) {
    centre(x);
    neighbor->ago = 1;
  }
  if (std::exchange(lists_are_new_, false)) neighbor->ago = 0;
  comm->forward_comm();
  double energy = call_.interatomic(true);
  modify->post_force(0);
  std::fill_n(forces, coordinates(), 0.0);
  for (int i = 0; i < atom->nlocal; ++i)
    if (atom->mask[i] & groupbit) std::copy_n(atom->f[i], 3, forces + 3 * order_->owned()[i]);
  if (comm->nprocs > 1) {
    MPI_Allreduce(MPI_IN_PLACE, forces, coordinates(), MPI_DOUBLE, MPI_SUM, world);
    MPI_Allreduce(MPI_IN_PLACE, &energy, 1, MPI_DOUBLE, MPI_SUM, world);
  }
  return energy + (modify->n_energy_global ? modify->energy_global() : 0);
}

}  // namespace pyamd
