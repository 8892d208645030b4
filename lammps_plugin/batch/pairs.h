// The one list of pairs that serves all replicas of a batch.
//
// Each atom has a sphere that holds it in every replica. Two atoms are paired if their spheres come
// within the cutoff, and the list is made again once an atom has left its sphere.
#pragma once

#include <vector>

#include "core/pair_search.h"
#include "simd/batch_kernels.h"

namespace pyamd {

// Shared with Python: keep in step with pyamd/engine/lanes.py.
struct BatchModel {
  int atoms, species_count, table_size;
  double cutoff, spacing;
  const double *sites, *edges, *masses;  // the masses times LAMMPS's mvv2e
  const char *periodic, *is_free, *drifts;
  const int *species;
  const float *tables, *embedding;
};

struct Sphere {
  Vec3 centre;  // from the atom's site
  double radius = 0;
};

class SharedPairs {
 public:
  SharedPairs(const BatchModel &model, const BatchKernels &kernels);

  // Those of a mobile atom; or else those of two frozen ones. Lengths are in cutoffs.
  void list(const std::vector<Sphere> &spheres, bool of_frozen, BatchWork &work);

 private:
  void find_candidates(double reach);

  const BatchModel model_;
  const BatchKernels &kernels_;
  std::vector<char> is_mobile_;
  double reach_ = 0;
  // By owner, like partners first, and then by distance. So no sum depends on the spheres.
  std::vector<ClosePair> candidates_;
  std::vector<BatchPair> pairs_;
  std::vector<const BatchPair *> near_pairs_;
  std::vector<int> owners_, first_pair_, first_near_;
};

}  // namespace pyamd
