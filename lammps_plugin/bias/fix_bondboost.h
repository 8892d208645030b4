// fix bondboost: a bias on bond strains that vanishes when any bond is strained by q.
#pragma once

#include <vector>

#include "bias/fix_bias.h"
#include "core/bond_learning.h"
#include "core/vec3.h"
#include "simd/kernels.h"

namespace pyamd {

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

 private:
  double add_bias() override;
  void after_step(double boost) override;
  void take_reference() override;
  void save(Vector &values) override;
  void load(const double *values, std::size_t count) override;

  Weakest strain_bonds();
  double add_min_bias();
  double add_envelope_bias();
  void pull(int bond, double slope);
  void bank_counts();
  void sum_counts(Vector &counts) const;
  void adopt_records();

  double cutoff_ = 0, q_ = 0, strength_ = -1, p_ = 0.95;
  double ceiling_ = HUGE_VAL;  // of learned strengths
  bool envelope_ = false, learning_ = false;
  std::vector<Bond> bonds_;  // the same on every rank, ordered by first atom
  Vector strengths_, roomy_x_;
  Vector fresh_counts_;  // this rank's passes since the last update, two for each bond
  int steps_since_update_ = 0;

  // The bonds whose first atom this rank owns, padded to whole vectors.
  struct Owned {
    std::vector<int> bond, first, second;  // the atoms as offsets into LAMMPS's x
    Vector inverse_length, strength, strain, last_strain, centre_passes, edge_passes;
    bool broken = false;  // a partner has left the ghost shell
  } owned_;
};

}  // namespace pyamd
