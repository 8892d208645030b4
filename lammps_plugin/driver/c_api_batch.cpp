// A batch of replicas, and the curves of its potential: keep in step with pyamd/engine/lanes.py.
#include "batch/batch.h"
#include "driver/c_api.h"
#include "driver/fix_pyamd_count.h"
#include "eam/pair_eam_fast.h"
#include "force.h"
#include "simd/kernels.h"

using namespace pyamd;
using LAMMPS_NS::LAMMPS;

// The lanes, the octaves of a table, the pieces of each, and the powers in a slope.
PYAMD_EXPORT int pyamd_batch_shape(int *shape) {
  return guarded([&] {
    const BatchKernels &own = *kernels().batch;
    for (int size : {own.lanes, octaves, own.pieces, own.terms}) *shape++ = size;
  });
}

// Of a fast EAM style, at each squared distance: the pair energy's slope over r, the density that
// the first type receives, and its slope over r.
PYAMD_EXPORT int pyamd_radial_curves(LAMMPS *lmp, int type, int other_type, int count,
                                     const double *squares, double *rows) {
  return guarded([&] {
    const EamTables &tables = dynamic_cast<PairEamFast &>(*lmp->force->pair).tables();
    for (int k = 0; k < count; ++k) {
      const EamTerms terms = tables.terms(type, other_type, squares[k]);
      for (double value : {terms.pair_slope_over_r, terms.density, terms.density_slope_over_r})
        *rows++ = value;
    }
  });
}

// Turns each density, as a share of the highest in the table, into the embedding energy's slope.
PYAMD_EXPORT int pyamd_embedding_curve(LAMMPS *lmp, int type, int count, double *values,
                                       double *highest) {
  return guarded([&] {
    const EamTables &tables = dynamic_cast<PairEamFast &>(*lmp->force->pair).tables();
    *highest = tables.rho_end;
    for (int k = 0; k < count; ++k) values[k] = tables.embedding_slope(type, values[k] * *highest);
  });
}

PYAMD_EXPORT int pyamd_batch_open(Batch **made, const BatchModel *model) {
  return guarded([&] { *made = new Batch(*model); });
}

PYAMD_EXPORT int pyamd_batch_close(Batch *batch) { return delete batch, 0; }

PYAMD_EXPORT int pyamd_batch_forces(Batch *batch, int replicas, const double *x, double *f) {
  return guarded([&] { batch->forces(replicas, x, f); });
}

PYAMD_EXPORT int pyamd_batch_run(Batch *batch, int replicas, double *x, double *v,
                                 BatchStretch *stretch, const BatchRestraints *restraints,
                                 const BatchBoost *boost) {
  return guarded([&] {
    StopPoll poll;
    batch->run(replicas, x, v, *stretch, restraints, boost, [&] {
      if (poll.says_stop(MPI_COMM_SELF)) throw Interrupted();
    });
    FixPyamdCount::totals[0] += replicas * stretch->steps;
  });
}

PYAMD_EXPORT int pyamd_batch_descend(Batch *batch, int replicas, const double *x,
                                     const double *homes, double distance, double longest,
                                     int steps, char *is_home) {
  return guarded([&] {
    FixPyamdCount::totals[0] +=
        replicas * batch->descend(replicas, x, homes, distance, longest, steps, is_home);
  });
}
