#include "bias/fix_hessboost.h"

#include <algorithm>

#include "atom.h"
#include "comm.h"
#include "core/bias_forms.h"
#include "driver/atom_order.h"
#include "force.h"
#include "group.h"
#include "neighbor.h"
#include "update.h"

using namespace LAMMPS_NS;

namespace pyamd {

// Difference steps, in units of d. They are short so that hardly any pair crosses a cutoff in one.
static constexpr double product_step = 3e-7, third_step = 1e-4;
static constexpr int calls_in_a_step = 120, calls_in_a_setup = 20000;

// Whether the force changes far faster just inside the cutoff than further in.
static bool force_has_kink(Pair &pair, int i, int type) {
  constexpr int points = 90;
  double inner = 0, outer = 0, before = 0, repulsion = 0;
  for (int k = 0; k < points; ++k, before = repulsion) {
    const double r2 = pair.cutsq[type][type] * (1 - 0.12 * (points - k) / points);
    pair.single(i, i, type, type, r2, 1, 1, repulsion);
    double &steepest = 3 * k < 2 * points ? inner : outer;
    if (k) steepest = std::max(steepest, std::fabs(repulsion - before));
  }
  return outer > 3 * inner;
}

FixHessBoost::FixHessBoost(LAMMPS *lmp, int narg, char **arg) : FixBias(lmp, narg, arg) {
  Arguments &words = arguments_;
  while (words.more()) {
    const std::string key = words.word("a keyword");
    if (key == "h") {
      h_ = words.positive(key);
    } else if (key == "d") {
      d_ = words.positive(key);
    } else if (key == "a") {
      a_ = words.non_negative(key);
    } else if (key == "gap") {
      gap_ = words.positive(key);
    } else if (key == "tolerance") {
      tolerance_ = words.positive(key);
    } else {
      words.fail("unknown keyword '" + key + "'");
    }
  }
  if (h_ == 0 || d_ == 0 || a_ < 0 || gap_ == 0) words.fail("needs h, d, a and gap");
  size_vector = 9;
}

void FixHessBoost::init() {
  FixBias::init();
  const AtomOrder order(lmp);
  Vector in_group(order.size(), 0.0);
  for (int i = 0; i < atom->nlocal; ++i)
    in_group[order.owned()[i]] = (atom->mask[i] & groupbit) != 0;
  order.sum_over_ranks(in_group);
  members_.clear();
  for (int k = 0; k < order.size(); ++k)
    if (in_group[k] != 0) members_.push_back(order.id(k));

  const std::size_t size = 3 * members_.size();
  std::vector<Vector> translations;
  if (int(members_.size()) == order.size()) {
    if (domain->xperiodic + domain->yperiodic + domain->zperiodic < 2)
      error->all(FLERR,
                 "fix hessboost cannot bias a cluster or wire that is free to rotate: leave some "
                 "atoms out of its group");
    translations.assign(3, Vector(size, 0.0));
    for (std::size_t k = 0; k < size; ++k)
      translations[k % 3][k] = 1 / std::sqrt(double(members_.size()));
  }
  if (size < 3 + translations.size() || domain->dimension != 3)
    error->all(FLERR, "fix hessboost needs three dimensions, and group {} needs more atoms",
               group->names[igroup]);
  double lightest = INFINITY;
  for (int i = 0; i < atom->nlocal; ++i)
    if (atom->mask[i] & groupbit)
      lightest = std::min(lightest, atom->rmass ? atom->rmass[i] : atom->mass[atom->type[i]]);
  rank_of_lowest(lightest);
  // A lower limit would let the trajectory climb the walls of the bias, and the clock run fast.
  const double largest_kick = std::max(kT_ / 2, (h_ + a_) / 4);
  largest_force_ = std::sqrt(2 * largest_kick * lightest * force->mvv2e) / update->dt;
  modes_.reset(size, translations);
  gradient_ = scratch_ = Vector(size, 0.0);
  fast_ = dynamic_cast<PairEamFast *>(force->pair);
  ghosts_matter_ = comm->nprocs > 1 || !force->newton_pair || atom->molecular != Atom::ATOMIC ||
                   force->kspace || !fast_;
}

void FixHessBoost::look_for_kink() {
  int columns = 0;
  auto *embedding_slope = static_cast<double *>(force->pair->extract_peratom("fp", columns));
  double verdict = 0;
  std::vector<char> seen(atom->ntypes + 1, 0);
  for (int i = 0; i < atom->nlocal && embedding_slope; ++i) {
    if (std::exchange(seen[atom->type[i]], 1)) continue;
    if (force_has_kink(*force->pair, i, atom->type[i])) verdict = -1;
    // This atom may hardly feel the density, though others do.
    const double own = std::exchange(embedding_slope[i], 1e9);
    if (force_has_kink(*force->pair, i, atom->type[i])) verdict = -1;
    embedding_slope[i] = own;
  }
  rank_of_lowest(verdict);
  sees_kink_ = verdict < 0;
  if (sees_kink_ && comm->me == 0)
    error->warning(FLERR,
                   "fix hessboost: the EAM table ends abruptly, which makes the bias flicker and "
                   "rates too high. Use the /fast pair style, whose ends the fix smooths");
}

void FixHessBoost::post_neighbor() {
  owned_.clear();
  for (int i = 0; i < atom->nlocal; ++i) {
    const auto member = std::lower_bound(members_.begin(), members_.end(), atom->tag[i]);
    if (member != members_.end() && *member == atom->tag[i])
      owned_.emplace_back(3 * i, 3 * int(member - members_.begin()));
  }
}

void FixHessBoost::setup_pre_reverse(int eflag, int vflag) {
  if (!sees_kink_ && utils::strmatch(force->pair_style, "^eam") && !fast_) look_for_kink();
  setting_up_ = true;
  FixBias::setup_pre_reverse(eflag, vflag);
  setting_up_ = false;
}

void FixHessBoost::gather_gradient(Vector &gradient) const {
  if (comm->nprocs > 1) std::fill(gradient.begin(), gradient.end(), 0.0);
  for (const auto &[local, place] : owned_)
    (-1 * Vec3::at(atom->f[0] + local)).store(&gradient[place]);
  if (comm->nprocs > 1)
    MPI_Allreduce(MPI_IN_PLACE, gradient.data(), int(gradient.size()), MPI_DOUBLE, MPI_SUM, world);
}

void FixHessBoost::gradient_at(const Vector &direction, double step, Vector &gradient) {
  for (const auto &[local, place] : owned_)
    (Vec3::at(&positions_[local]) + step * Vec3::at(&direction[place])).store(atom->x[0] + local);
  if (ghosts_matter_) {
    comm->forward_comm();
    call_.interatomic(false);
  } else {  // on one rank the fast EAM styles neither read nor push ghosts
    std::fill_n(atom->f[0], 3 * atom->nlocal, 0.0);
    force->pair->compute(0, 0);
  }
  gather_gradient(gradient);
  ++calls_;
}

// A pair whose force jumps at a cutoff inside the step gives a spike, which the other side lacks.
void FixHessBoost::hessian_times(const Vector &vector, Vector &product) {
  const double length = std::sqrt(dot(vector, vector));
  const auto one_side = [&](double step, Vector &result) {
    gradient_at(vector, step, result);
    add_scaled(result, -1, gradient_);
    scale(result, 1 / step);
    return std::sqrt(dot(result, result)) / length;
  };
  double stiffness = one_side(product_step * d_ / length, product);
  if (stiffness <= 1.5 * stiffest_) return;
  if (const double other = one_side(-product_step * d_ / length, scratch_); other < stiffness)
    product = scratch_, stiffness = other;
  stiffest_ = std::max(stiffest_, stiffness);
}

void FixHessBoost::solve() {
  const auto multiply = [this](const Vector &vector, Vector &product) {
    hessian_times(vector, product);
  };
  setting_up_ ? modes_.shake() : modes_.extrapolate();
  const double tolerance = setting_up_ ? std::min(tolerance_, setup_tolerance_) : tolerance_;
  const double curvature = 0.5 * h_ / (d_ * d_),
               thermal_slope = std::sqrt(kT_ * curvature * double(gradient_.size()));
  int budget = setting_up_ ? calls_in_a_setup : calls_in_a_step;
  converged_ = modes_.solve(multiply, tolerance * curvature, budget);
  budget = std::max(budget, calls_in_a_step / 4);
  converged_ &= modes_.respond(multiply, gradient_, 3 * tolerance * thermal_slope, budget);
  // The second term removes the first-order error that the eigenvector's residual leaves.
  slope_ = dot(modes_[0].vector, gradient_) + dot(modes_[0].product, modes_.response());
}

// The gradient of first.H.partner + weight * second.H.second, by differences on one side.
Vector FixHessBoost::third_derivatives(const Vector &first, const Vector &partner,
                                       const Vector &second, double weight, double step) {
  Vector sum(gradient_.size(), 0.0);
  const auto add = [&](const Vector &direction, double distance, double factor) {
    gradient_at(direction, distance, scratch_);
    add_scaled(scratch_, -1, gradient_);
    add_scaled(sum, factor / (step * step), scratch_);
  };
  if (const double length = std::sqrt(dot(partner, partner)); length > 0) {
    Vector both = first;
    add_scaled(both, 1 / length, partner);
    add(both, step, length);
    add(first, step, -length);
    add(partner, step / length, -length);
  }
  if (weight != 0) {
    add(second, 2 * step, weight);
    add(second, step, -2 * weight);
  }
  return sum;
}

// Here too a cutoff or a table's kink gives a spike, which a second difference does not confirm.
Vector FixHessBoost::smooth_third_derivatives(const Vector &partner, double weight) {
  const auto one_side = [&](double sign) {
    return third_derivatives(modes_[0].vector, partner, modes_[1].vector, weight,
                             sign * third_step * d_);
  };
  const double size = std::sqrt(dot(partner, partner)) + std::fabs(weight) + 1e-300;
  Vector sum = one_side(1);
  const auto spike = [&] { return std::sqrt(dot(sum, sum)) / size; };
  if (setting_up_ || spike() > 5 * usual_spike_) {
    const Vector other = one_side(-0.3);
    double largest_confirmed = 0;
    for (std::size_t k = 0; k < sum.size(); k += 3) {
      const Vec3 one = Vec3::at(&sum[k]), two = Vec3::at(&other[k]);
      if (square(one - two) < 0.01 * square(one))
        largest_confirmed = std::max(largest_confirmed, norm(one));
      else if (square(two) < square(one))
        two.store(&sum[k]);
    }
    for (std::size_t k = 0; k < sum.size(); k += 3)
      if (norm(Vec3::at(&sum[k])) > largest_confirmed) Vec3{}.store(&sum[k]);
  }
  usual_spike_ += (setting_up_ ? 1 : 0.02) * (spike() - usual_spike_);
  return sum;
}

double FixHessBoost::add_bias() {
  const int nall = atom->nlocal + atom->nghost, ago = neighbor->ago;
  if (force->newton) comm->reverse_comm();
  gather_gradient(gradient_);
  Vector forces;
  if (nall) {
    positions_.assign(atom->x[0], atom->x[0] + 3 * nall);
    forces.assign(atom->f[0], atom->f[0] + 3 * atom->nlocal);
  }
  neighbor->ago = std::max(ago, 1);  // or a pair style would redo its set-up on every call
  calls_ = 0;
  const bool smoothed = fast_ && fast_->ends_abruptly();
  if (smoothed) {
    fast_->swap_ends();
    gradient_at(scratch_, 0, gradient_);
  }
  solve();

  const auto &first = modes_[0], &second = modes_[1];
  const HessianBias bias = hessian_bias(first.value, second.value, slope_, h_, d_, a_, gap_);
  // The slope changes with the gradient, and with the turning of the first eigenvector.
  const double apart = second.value - first.value, least = 1e-4 * gap_;
  Vector partner = modes_.response();
  add_scaled(partner, -dot(second.vector, gradient_) * apart / (apart * apart + least * least),
             second.vector);
  scale(partner, bias.by_slope);
  add_scaled(partner, bias.by_first, first.vector);
  Vector gradient = smooth_third_derivatives(partner, bias.by_second);
  add_scaled(gradient, bias.by_slope * first.value, first.vector);

  // The bias is singular where the eigenvalues meet. A step cannot resolve that, and would only be
  // kicked: such a force is cut down, and the step counts as not converged.
  if (const double size = std::sqrt(dot(gradient, gradient));
      !setting_up_ && size > largest_force_) {
    scale(gradient, largest_force_ / size);
    converged_ = false;
  }

  if (smoothed) fast_->swap_ends();
  neighbor->ago = ago;
  if (nall) {
    std::copy(positions_.begin(), positions_.end(), atom->x[0]);
    std::fill_n(atom->f[0], 3 * nall, 0.0);
    std::copy(forces.begin(), forces.end(), atom->f[0]);
  }
  for (const auto &[local, place] : owned_)
    (-1 * Vec3::at(&gradient[place])).add_to(atom->f[0] + local);
  return bias.value;
}

void FixHessBoost::after_step(double) {
  ++steps_;
  step_calls_ += calls_;
  unconverged_ += !converged_;
}

double FixHessBoost::compute_vector(int n) {
  const double own[] = {unconverged_, modes_[0].value, modes_[1].value, std::fabs(slope_),
                        steps_ ? step_calls_ / steps_ : 0};
  return n < 4 ? FixBias::compute_vector(n) : own[n - 4];
}

void FixHessBoost::save(Vector &values) {
  values.insert(values.end(), {steps_, step_calls_, unconverged_});
}

void FixHessBoost::load(const double *values, std::size_t) {
  steps_ = values[0], step_calls_ = values[1], unconverged_ = values[2];
}

}  // namespace pyamd
