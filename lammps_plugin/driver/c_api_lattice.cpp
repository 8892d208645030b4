// The walk on a lattice: keep in step with pyamd/engine/lattice_walk.py.
#include <cstdint>

#include "core/lattice_walk.h"
#include "driver/c_api.h"

using namespace pyamd;

PYAMD_EXPORT int pyamd_lattice_open(LatticeWalk **made, const LatticeModel *model, int sites,
                                    const std::int32_t *atoms, const std::int32_t *species,
                                    double *counts, std::int64_t seed) {
  return guarded([&] {
    *made = new LatticeWalk(*model, {atoms, atoms + sites}, species, counts, std::uint64_t(seed));
  });
}

PYAMD_EXPORT int pyamd_lattice_close(LatticeWalk *walk) { return delete walk, 0; }

// The arrays have room for all atoms.
PYAMD_EXPORT int pyamd_lattice_run(LatticeWalk *walk, std::int64_t events, double time,
                                   double correlation, int most_crossings, LatticeReport *report,
                                   int *count, std::int64_t *atoms, double *vectors) {
  return guarded([&] {
    *report = walk->run(events, time, correlation, most_crossings);
    *count = walk->take_moves(atoms, vectors);
  });
}
