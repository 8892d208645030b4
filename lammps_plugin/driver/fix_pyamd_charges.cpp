#include "driver/fix_pyamd_charges.h"

#include <algorithm>

#include "atom.h"
#include "core/lbfgs.h"
#include "driver/atom_order.h"
#include "error.h"
#include "force.h"
#include "modify.h"
#include "pair.h"

using namespace LAMMPS_NS;

namespace pyamd {
namespace {

constexpr double tolerance = 1e-7, longest_step = 0.1;  // in volts, and in charges
constexpr int most_rounds = 500;

double largest(const Vector &values) {
  const auto [low, high] = std::minmax_element(values.begin(), values.end());
  return std::max(-*low, *high);
}

}  // namespace

FixPyamdCharges::FixPyamdCharges(LAMMPS *lmp, int narg, char **arg) : Fix(lmp, narg, arg) {
  if (narg != 4 || modify->find_fix(arg[3]) < 0)
    error->all(FLERR, "fix pyamd/charges takes the id of a fix qeq/comb");
  source_ = arg[3];
  modify->fmask[modify->find_fix(source_)] = 0;
}

void FixPyamdCharges::pre_force(int) {
  Fix *source = modify->get_fix_by_id(source_);
  force->pair->compute(0, 0);  // makes the short lists that the gradient needs
  std::fill_n(atom->f[0], 3 * (atom->nlocal + atom->nghost), 0.0);
  const AtomOrder order(lmp);
  const auto downhill = [&] {
    source->post_force(0);
    Vector all(order.size(), 0.0);
    for (int i = 0; i < atom->nlocal; ++i)
      if (atom->mask[i] & groupbit) all[order.owned()[i]] = source->vector_atom[i];
    order.sum_over_ranks(all);
    return all;
  };
  Lbfgs model;
  model.compliance = 0.03;
  Vector slope = downhill();
  for (int round = 0; !(largest(slope) < tolerance); ++round) {
    if (round == most_rounds) error->all(FLERR, "The charges of fix qeq/comb do not converge");
    Vector step = model.newton_step(slope), change = slope;
    scale(step, std::min(1.0, longest_step / largest(step)));
    for (int i = 0; i < atom->nlocal; ++i) atom->q[i] += step[order.owned()[i]];
    slope = downhill();
    add_scaled(change, -1, slope);
    if (const double curvature = dot(change, step); curvature > 0)
      model.learn({std::move(step), std::move(change), curvature});
    else
      model.history.clear();
  }
}

}  // namespace pyamd
