// Lennard-Jones forces, Monte Carlo and Langevin dynamics of the trial's own, for its references.
// The last atom is the guest. A site's cell is where it is nearest, in a power diagram.
#include <algorithm>
#include <array>
#include <cmath>
#include <random>
#include <vector>

namespace {

using Vec = std::array<double, 3>;

struct Pair {
  double epsilon, sigma, cutoff;
};

// As reference.py lays it out.
struct System {
  int atoms, types, sites, floats;  // a system that floats has no frozen atom
  const int *type, *mobile;
  const double *mass;
  const Pair *pair;
  const Vec *start, *site;
  const double *weight;
  Vec box;  // 0 where it is not periodic
  double kT;
};

double dot(const Vec &a, const Vec &b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }

class Model {
 public:
  Model(const System &system, int seed) : s(system), x(s.start, s.start + s.atoms), random(seed) {
    for (int k = 0; k < 3; ++k) inverse_[k] = s.box[k] ? 1 / s.box[k] : 0;
    for (int i = 0; i < s.atoms; ++i)
      if (s.mobile[i]) movers.push_back(i);
    for (int k = 0; k < s.types * s.types; ++k) {
      const Pair &p = s.pair[k];
      const double six = std::pow(p.sigma / p.cutoff, 6);
      ends_.push_back({4 * p.epsilon * six * (six - 1),
                       24 * p.epsilon * six * (2 * six - 1) / p.cutoff, std::pow(p.sigma, 6)});
    }
  }

  Vec between(const Vec &from, const Vec &to) const {
    Vec d;
    for (int k = 0; k < 3; ++k) {
      d[k] = to[k] - from[k];
      d[k] -= s.box[k] * std::nearbyint(d[k] * inverse_[k]);
    }
    return d;
  }

  // Of atom i at `at` with the atoms before `end`. Energy and force are shifted to 0 at the cutoff.
  double interact(int i, const Vec &at, int end, Vec *forces) const {
    double energy = 0;
    for (int j = 0; j < end; ++j) {
      const int k = s.type[i] * s.types + s.type[j];
      const Pair &p = s.pair[k];
      const Vec d = between(x[j], at);
      const double square = dot(d, d);
      if (j == i || square >= p.cutoff * p.cutoff) continue;
      const double r = std::sqrt(square), six = ends_[k][2] / (square * square * square);
      energy += 4 * p.epsilon * six * (six - 1) - ends_[k][0] + (r - p.cutoff) * ends_[k][1];
      if (!forces) continue;
      const double push = 24 * p.epsilon * six * (2 * six - 1) / square - ends_[k][1] / r;
      for (int c = 0; c < 3; ++c) forces[i][c] += push * d[c], forces[j][c] -= push * d[c];
    }
    return energy;
  }

  // Frozen atoms come first, so this leaves out only their pairs with one another.
  double evaluate(Vec *forces) const {
    std::fill(forces, forces + s.atoms, Vec{});
    double energy = 0;
    for (int i : movers) energy += interact(i, x[i], i, forces);
    return energy;
  }

  // In the host's frame.
  Vec guest() const {
    Vec at = x.back();
    for (int i = 0; s.floats && i < s.atoms - 1; ++i)
      for (int k = 0; k < 3; ++k) at[k] -= (x[i][k] - s.start[i][k]) / (s.atoms - 1);
    return at;
  }

  int cell(const Vec &at) const {
    int best = 0;
    double least = HUGE_VAL;
    for (int n = 0; n < s.sites; ++n) {
      Vec d = between(s.site[n], at);
      if (!s.box[2]) d[2] = 0;
      if (dot(d, d) - s.weight[n] < least) least = dot(d, d) - s.weight[n], best = n;
    }
    return best;
  }

  void thermalise() {
    v.assign(s.atoms, {});
    f.resize(s.atoms);
    for (int i : movers)
      for (double &each : v[i]) each = normal(random) * std::sqrt(s.kT / s.mass[i]);
    evaluate(f.data());
  }

  // Velocity Verlet between two half steps of friction, with the damping time 1.
  void step() {
    const double decay = std::exp(-dt / 2), noise = std::sqrt((1 - decay * decay) * s.kT);
    for (int i : movers)
      for (int k = 0; k < 3; ++k) {
        v[i][k] = decay * v[i][k] + noise / std::sqrt(s.mass[i]) * normal(random) +
                  dt / 2 * f[i][k] / s.mass[i];
        x[i][k] += dt * v[i][k];
      }
    evaluate(f.data());
    for (int i : movers)
      for (int k = 0; k < 3; ++k)
        v[i][k] = decay * (v[i][k] + dt / 2 * f[i][k] / s.mass[i]) +
                  noise / std::sqrt(s.mass[i]) * normal(random);
  }

  // Runs until the guest has stayed in one cell for the lasting time, and gives that cell. It gives
  // -1 at once if the guest leaves `only`.
  int settle(int only = -1) {
    int now = only;
    for (int stayed = 0; stayed < lasting; ++stayed) {
      step();
      const int found = cell(guest());
      if (found != now && only >= 0) return -1;
      if (found != now) now = found, stayed = 0;
    }
    return now;
  }

  static constexpr double dt = 0.01;
  static constexpr int lasting = 200;  // steps
  const System &s;
  std::vector<Vec> x, v, f;
  std::vector<int> movers;
  std::mt19937_64 random;
  std::normal_distribution<double> normal;
  std::uniform_real_distribution<double> uniform;

 private:
  Vec inverse_;
  std::vector<Vec> ends_;
};

}  // namespace

extern "C" {

double evaluate(const System *system, const Vec *x, Vec *forces) {
  Model model(*system, 0);
  model.x.assign(x, x + system->atoms);
  return model.evaluate(forces);
}

// Samples the cells of two sites with the weight exp(bias) of the guest's bin along `axis`, whose
// middle bin holds the face between them. Adds the visits of each bin to `counts`, and every
// `stride` sweeps in the middle bin keeps the atoms in `kept`. Gives their number. `x` is updated.
int sample(const System *system, int seed, const int *sites, const Vec *face, const Vec *axis,
           int bins, double width, const double *bias, int sweeps, Vec *x, double *counts,
           int stride, int room, Vec *kept) {
  Model m(*system, seed);
  const int atoms = system->atoms, guest = atoms - 1;
  m.x.assign(x, x + atoms);
  const auto bin_of = [&] {
    const Vec at = m.guest(), d = m.between(*face, at);
    const int cell = m.cell(at), bin = int(std::floor(dot(d, *axis) / width + bins / 2.0));
    const bool inside = (cell == sites[0] || cell == sites[1]) && (system->box[2] || d[2] < 0.7);
    return inside && bin >= 0 && bin < bins ? bin : -1;
  };
  int bin = bin_of(), found = 0, visits = 0;
  const auto move = [&](int i, double reach) {
    const Vec old = m.x[i];
    Vec trial = old;
    for (double &each : trial) each += reach * (2 * m.uniform(m.random) - 1);
    const double rise = m.interact(i, trial, atoms, nullptr) - m.interact(i, old, atoms, nullptr);
    m.x[i] = trial;
    const int next = i == guest || system->floats ? bin_of() : bin;
    if (next >= 0 && m.uniform(m.random) < std::exp(bias[next] - bias[bin] - rise / system->kT))
      bin = next;
    else
      m.x[i] = old;
  };
  const double stir = 0.25 * std::sqrt(system->kT);
  for (int sweep = 0; sweep < sweeps; ++sweep)
    for (int i : m.movers) {
      if (i != guest) move(i, stir);
      move(guest, 0.25 * m.uniform(m.random));
      ++counts[bin];
      if (bin == bins / 2 && ++visits % stride == 0 && found < room)
        std::copy(m.x.begin(), m.x.end(), kept + atoms * found++);
    }
  std::copy(m.x.begin(), m.x.end(), x);
  return found;
}

// From atoms whose guest is on the face, with flux-weighted velocities. For each direction: the
// site where the guest settles, if it had lasted in the site behind; or else -1.
void shoot(const System *system, int seed, const int *sites, const Vec *face, const Vec *axis,
           const Vec *x, int *ends) {
  Model m(*system, seed);
  const int atoms = system->atoms, guest = atoms - 1;
  for (int side = 0; side < 2; ++side) {
    m.x.assign(x, x + atoms);
    const double off = dot(m.between(*face, m.guest()), *axis);
    for (int k = 0; k < 3; ++k) m.x[guest][k] -= off * (*axis)[k];
    m.thermalise();
    // The host's own drift is a hundredth of the guest's speed in variance, and is left as drawn.
    const double speed =
        std::sqrt(-2 * std::log(1 - m.uniform(m.random)) * system->kT / system->mass[guest]);
    const double change = (side ? speed : -speed) - dot(m.v[guest], *axis);
    for (int k = 0; k < 3; ++k) m.v[guest][k] += change * (*axis)[k];
    const auto start = m.x, v = m.v, f = m.f;
    ends[side] = -1;
    if (m.settle(sites[side]) < 0) continue;
    m.x = start, m.f = f;
    for (int i : m.movers)
      for (int k = 0; k < 3; ++k) m.v[i][k] = -v[i][k];
    ends[side] = m.settle();
  }
}

// Plain dynamics from the start. Keeps all positions after each `stride` steps, in `frames`.
void track(const System *system, int seed, int count, int stride, Vec *frames) {
  Model m(*system, seed);
  m.thermalise();
  for (int frame = 0; frame < count; ++frame) {
    for (int step = 0; step < stride; ++step) m.step();
    std::copy(m.x.begin(), m.x.end(), frames + frame * system->atoms);
  }
}

// Direct dynamics, which checks all the above. Gives the time of so many events.
double walk(const System *system, int seed, int events) {
  Model m(*system, seed);
  m.thermalise();
  long steps = 0;
  for (int settled = m.settle(), now = settled, stayed = 0; events > 0; ++steps, ++stayed) {
    m.step();
    if (const int found = m.cell(m.guest()); found != now) now = found, stayed = 0;
    if (now != settled && stayed >= Model::lasting) settled = now, --events;
  }
  return steps * Model::dt;
}
}
