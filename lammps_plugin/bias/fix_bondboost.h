// fix bondboost: a bias on bond strains that vanishes when any bond is strained by q.
#pragma once

#include <array>
#include <vector>

#include "bias/fix_bias.h"
#include "core/bond_learning.h"
#include "core/vec3.h"
#include "simd/kernels.h"

namespace pyamd {

class AtomOrder;

class FixBondBoost : public FixBias {
 public:
  struct Bond {
    LAMMPS_NS::tagint first, second;
    Vec3 vector;  // from first to second, in the reference
    BondRecord record;
  };

  FixBondBoost(LAMMPS_NS::LAMMPS *lmp, int narg, char **arg);
  void init() override;
  void post_neighbor() override;
  void setup_pre_reverse(int eflag, int vflag) override;
  double compute_vector(int n) override;

  // Every bond, with all ranks' counts so far. Looking changes nothing, not even by rounding.
  std::vector<Bond> bonds() const;
  // Two counts for each bond, which replace all that it has learned.
  void set_counts(const double *counts);
  // Each one's present strength and q, for a batch. Gives the width of the smoothing, or NaN for a
  // form that no batch has.
  double describe(double *rows) const;
  // Each row is two atom ids, and the q and the highest strength of the bonds between them.
  void set_limits(int count, const double *rows);
  // Takes these positions, of all atoms in order of id, as the minimum. The run needs no set-up.
  void rebond(const Vector &positions);
  // With domains: raises each atom's value to the mean strain of its bonds since the last call.
  void take_mean_strains(double *of_atoms);

 private:
  double add_bias() override;
  void after_step(double boost) override;
  void take_reference() override;
  void save(Vector &values) override;
  void load(const double *values, std::size_t count) override;

  Weakest strain_bonds();
  double add_min_bias();
  double add_smooth_bias(double lowest);
  void weigh_step();
  void suit_step();
  double add_envelope_bias();
  double add_domain_bias();
  void assign_sites(const AtomOrder &order, const Vector &positions);
  void sample_strains();
  void pull(int bond, double slope);
  void bank_counts();
  void sum_counts(Vector &counts) const;
  void reset_bonds();
  void adopt_records();

  double cutoff_ = 0, q_ = 0, strength_ = -1, p_ = 0.95, reserve_ = 1.5;
  double ceiling_ = HUGE_VAL;  // of learned strengths
  bool envelope_ = false, learning_ = false, smooth_ = false;
  double stride_ = 0, width_ = 0;  // with smooth: a step at the thermal speed, and the rounding
  std::vector<Bond> bonds_;        // the same on every rank, ordered by first atom
  Vector strengths_, qs_, ceilings_, roomy_x_, weights_;
  Vector fresh_counts_;  // this rank's passes since the last update, two for each bond
  int steps_since_update_ = 0;
  std::vector<std::array<int, 2>> ends_;  // with domains: each bond's sites, its own first
  Vector strain_sums_;
  int strain_samples_ = 0;

  // The bonds whose first atom this rank owns, padded to whole vectors.
  struct Owned {
    std::vector<int> bond, first, second;  // the atoms as offsets into LAMMPS's x
    Vector inverse_length, strength, stiffness, q_squared;
    Vector strain, last_strain, centre_passes, edge_passes;
    std::vector<int> lost;  // bonds whose partner has left the ghost shell
    std::vector<int> low;

    // Keeps the memory, which a large cell would ask for again after each event.
    void clear() {
      for (auto *column : {&bond, &first, &second, &lost, &low}) column->clear();
      for (auto *column : {&inverse_length, &strength, &stiffness, &q_squared, &strain,
                           &last_strain, &centre_passes, &edge_passes})
        column->clear();
    }
  } owned_;
};

}  // namespace pyamd
