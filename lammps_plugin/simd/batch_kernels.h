// The loops of a batch: replicas of one structure, one in each lane of a vector.
//
// All replicas share one list of pairs, so positions and forces are plain loads and stores. Arrays
// of floats hold whole vectors, on cache lines. Lengths are in units of the potential's cutoff.
#pragma once

#include <cstdint>

namespace pyamd {

// A curve is tabulated against y = r² (or a density over its highest value), from 2^(1 - octaves)
// up to 2. Each octave has equal pieces, so that the bits of y give the piece, and t in [1, 2)
// within it. A table has a row for each power of t, with an entry for each piece.
constexpr int octaves = 12;

struct BatchPair {
  int partner, table;
  int window;     // the first of the pieces that one vector can hold, around the pair's distance
  float x, y, z;  // to the partner, with both on their sites
};

struct BatchMover {
  int atom;
  float half_kick[3], noise[3];  // zero along an axis on which it is held
  float centre[3], room;         // it is within this squared distance, or the pairs are too few
};

struct BatchWork {
  int atoms, movers;
  float *places;  // for each atom: its way from its site, and the slope of its embedding energy
  float *sums;    // its force, and its density
  float *velocities;
  const float *fixed_densities;  // that frozen atoms give one another; one float each
  const BatchMover *mover;

  // A row for each owner: its partners of its own species, and then the others.
  int owners;
  const int *owner, *first_pair;
  const BatchPair *pairs;
  const BatchPair **near_pairs;  // those within the cutoff in any lane
  int *first_near;

  // For each two species, the rows of 2 d/dy of the pair energy; and for EAM, those of 2 d/dy of
  // the density that the owner receives, and that it gives; and then of those two densities.
  const float *tables;
  const float *embedding;  // for each species, those of its slope; null for a pair potential
  const int *species;

  float drifts[3];      // 1 along an axis on which the whole is free to move, and otherwise 0
  float *drift, *mean;  // how far it has; and the mean of the ways, which is next moved into that
  float *furthest;      // the squared distance of any atom from its site
};

struct BatchTerm {
  int mover;
  float x, y, z;
};

struct BatchTube {
  int atom;
  float start[3], way[3];
};

// As in fix pyamd/planes, but each lane has its own hold on the first plane.
struct BatchPlanes {
  int count, rigid_modes, tubes;
  const int *first_term;
  const BatchTerm *terms;  // of the normals
  const float *levels;     // the heights with all atoms on their sites
  const BatchTube *tube;
  float wall_spring, tube_radius;
  const float *centre, *spring, *is_exact, *is_wall;  // by lane
  const float *inverse_masses;                        // by mover
};

struct BatchBond {
  int first, second;
  float x, y, z, inverse_length, strength, q_squared;
};

// As in fix bondboost with form min.
struct BatchBonds {
  int count;
  const BatchBond *bond;
  float width, per_kt;
  float *strains, *last_strains, *centre_passes, *edge_passes, *weights;
  int *low;
  const float *is_counted;  // by lane
  float *boost;             // by lane
};

struct BatchKernels {
  int lanes, pieces, terms;  // the pieces of an octave, and the powers of t in a slope

  void (*densities)(BatchWork &work);
  void (*forces)(BatchWork &work);
  // BAOAB up to the forces, with three normal numbers for each mover. Whether all are in their
  // room.
  bool (*move)(BatchWork &work, const float *normals, float half_step, float decay);
  void (*kick)(BatchWork &work);
  void (*constrain)(BatchWork &work, const BatchPlanes &planes);
  // Gives the first plane's height, or NaN in a lane that touches a wall.
  void (*restrain)(BatchWork &work, const BatchPlanes &planes, float *heights);
  void (*bias)(BatchWork &work, BatchBonds &bonds, bool counts);
  // One step downhill, after which `last` has that step and the forces before it. A lane with all
  // atoms within the distance of its `home` stays there. Whether all atoms are in their room.
  bool (*descend)(BatchWork &work, const float *home, float distance, float longest, float *last,
                  float *is_home);
};

}  // namespace pyamd
