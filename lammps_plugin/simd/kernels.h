// The inner loops, compiled once for each instruction path and chosen at run time.
#pragma once

#include <cstdint>

#include "simd/batch_kernels.h"

namespace pyamd {

constexpr int most_lanes = 8;

struct Weakest {
  double energy;
  int bond;
};

// What the EAM loops work on. An atom's data is a record of four doubles, addressed by its offset.
// A block is one vector of atoms, and a row gives each of them one partner.
struct EamWork {
  int atoms, slots, images, blocks;  // owned atoms; those plus ghosts; periodic copies of atoms
  const int *block_atoms, *first_row;
  const float *row_distance;      // no pair in this or a later row is closer in the reference
  const int *partner, *owner;     // the record that gives its position; the one that sums for it
  const int *table, *table_back;  // alloys only: where the pair's table starts, in each direction
  const int *image_owner, *image_shift;
  const double *shifts;
  int receivers;  // the slots that get forces
  const int *receiver;

  double *records;  // x, y, z, F'
  double *sums;     // density and pair energy, later the force
  const double *reference, *fixed_sums;
  double *moved;  // squared distance of each slot from the reference
  double furthest, shift_change;

  // Passed from the density loop to the force loop, for the rows that have a pair in range.
  int *active_rows, *first_active;
  double *slopes;
  double *scratch;  // for one block
  int *table_rows;  // for one block

  const double *radial;  // rows of a density cubic and an r * phi cubic; row 0 is zero
  double cutoff, per_dr;
  int last_radial;
  const double *embedding;  // rows of one cubic
  const int *embedding_table;
  double per_drho, rho_end;
  int last_embedding;
  double *embedding_energy, *pair_energy;  // of each atom

  double energy, virial[6];
};

// What the loops in single precision work on besides. A record is four floats.
struct EamSingleWork {
  float *records;  // x, y, z in ticks, and F'
  const float *reference, *shifts;
  float *sums, *moved, *slopes, *scratch;
  const float
      *radial;  // rows of a density cubic and of the pair energy's slope; both ends are zero
  int intervals;
  double per_tick;
  float per_interval;  // of the squared distance in ticks
};

struct Kernels {
  const char *name;
  int lanes, single_lanes;

  void (*eam_load)(EamWork &work, const double *x);
  void (*eam_density)(EamWork &work, bool per_atom_energy);
  void (*eam_embed)(EamWork &work);
  void (*eam_forces)(EamWork &work, bool virial, double *f);

  void (*eam_single_ticks)(int count, int stride, const double *x, double per_tick, float *records);
  void (*eam_single_load)(EamWork &work, const EamSingleWork &single, const double *x);
  void (*eam_single_density)(EamWork &work, const EamSingleWork &single);
  void (*eam_single_forces)(EamWork &work, const EamSingleWork &single, double *f);

  // Fills `strain` and finds the lowest strength - stiffness * strain^2. `count` is whole vectors.
  Weakest (*strain_bonds)(const double *x, int count, const int *first, const int *second,
                          const double *inverse_length, const double *strength,
                          const double *stiffness, double *strain);
  // Lists the bonds for which that is below the level, and gives their number.
  int (*bonds_below)(int count, const double *strain, const double *strength,
                     const double *stiffness, double level, int *bonds);
  void (*count_passes)(int count, const double *strain, double *last_strain,
                       const double *q_squared, double boost, double *centre_passes,
                       double *edge_passes);

  // Two standard normal numbers for each counter, a pure function of key and counter.
  void (*gaussians)(int count, const std::uint64_t *counters, std::uint64_t key, float *first,
                    float *second);

  const BatchKernels *batch;
};

// The widest path that this CPU has, or the one that PYAMD_SIMD names. Throws if it cannot run.
const Kernels &kernels();

}  // namespace pyamd
