// The EAM loops. Part of kernels.cpp.
#pragma once

#include "simd/kernels.h"
#include "simd/lanes.h"

namespace {

using pyamd::EamWork;

constexpr int slopes_ahead = 256;  // how far to prefetch, where they have outgrown the cache

inline Vec cubic(const Four &c, Vec t) { return c.a + t * (c.b + t * (c.c + t * c.d)); }
inline Vec cubic_slope(const Four &c, Vec t) { return c.b + t * (2 * c.c + t * (3 * c.d)); }

inline void consecutive(int first, int *offsets) {
  for (int lane = 0; lane < W; ++lane) offsets[lane] = 4 * (first + lane);
}

void eam_load(EamWork &work, const double *x) {
  const EamWork w = work;
  double furthest = 0;
  for (int i = 0; i < w.slots; ++i) {
    const double *from = x + 3 * i, *home = w.reference + 3 * i;
    const double dx = from[0] - home[0], dy = from[1] - home[1], dz = from[2] - home[2];
    const double moved = dx * dx + dy * dy + dz * dz;
    w.moved[i] = moved;
    furthest = moved > furthest ? moved : furthest;
    std::memcpy(w.records + 4 * i, from, 3 * sizeof(double));
  }
  work.furthest = __builtin_sqrt(furthest);
  std::memcpy(w.sums, w.fixed_sums, 4 * w.slots * sizeof(double));
  double *__restrict images = w.records + 4 * w.slots;
  for (int k = 0; k < w.images; ++k) {
    const double *from = w.records + w.image_owner[k], *shift = w.shifts + w.image_shift[k];
    for (int part = 0; part < 4; part += W < 4 ? W : 4) {
      typedef double Part __attribute__((vector_size(8 * (W < 4 ? W : 4))));
      store(images + 4 * k + part, load<Part>(from + part) + load<Part>(shift + part));
    }
  }
}

// Each block goes through three short loops, not one long one, so that the CPU overlaps rows.
template <bool alloy, bool per_atom_energy>
void density_loop(EamWork &work) {
  const EamWork w = work;
  constexpr int kept = alloy ? 3 : 2, staged = 2 * W;
  const Vec cutoff2 = all(w.cutoff * w.cutoff), last = all(w.last_radial);
  Vec energy{};
  int done = 0;
  for (int block = 0; block < w.blocks; ++block) {
    const int *own = w.block_atoms + W * block;
    const Four centre = load_records(w.records, own);
    double moved = 0;
    for (int lane = 0; lane < W; ++lane)
      moved = w.moved[own[lane] / 4] > moved ? w.moved[own[lane] / 4] : moved;
    const float reach = float(w.cutoff + w.furthest + w.shift_change + __builtin_sqrt(moved));

    int *active = w.active_rows + done, count = 0;
    const int end = w.first_row[block + 1], ahead = W * (end - w.first_row[block]);
    for (int row = w.first_row[block]; row < end && w.row_distance[row] <= reach; ++row) {
      // The rows that are skipped hide the next block's from the CPU's own prefetching.
      __builtin_prefetch(w.partner + W * row + ahead);
      __builtin_prefetch(w.owner + W * row + ahead);
      const Four other = load_records(w.records, w.partner + W * row);
      const Vec dx = other.a - centre.a, dy = other.b - centre.b, dz = other.c - centre.c;
      const Vec r2 = dx * dx + dy * dy + dz * dz;
      store(w.scratch + staged * count, r2);
      active[count] = row;
      count += any_below(r2, cutoff2);
    }

    for (int k = 0; k < count; ++k) {
      double *stage = w.scratch + staged * k;
      const Vec raw = load(stage), r2 = greater(lesser(raw, cutoff2), all(1e-60));
      const Vec inverse = inverse_root(r2), place = r2 * w.per_dr * inverse;
      const Vec knot = to_double(truncate(lesser(place, last)));
      // A pair out of range reads the row of zeros, so nothing later needs a mask.
      const Ints offset = truncate(raw < cutoff2 ? 8 * knot + 8 : Vec{});
      store(stage, lesser(place - knot, all(1)));
      store(stage + W, inverse);
      if (alloy) {
        store(w.table_rows + 2 * W * k, offset + load<Ints>(w.table + W * active[k]));
        store(w.table_rows + 2 * W * k + W, offset + load<Ints>(w.table_back + W * active[k]));
      } else {
        store(w.table_rows + 2 * W * k, offset);
      }
    }

    Vec own_density{}, own_energy{};
    for (int k = 0; k < count; ++k) {
      const double *stage = w.scratch + staged * k;
      const int *offsets = w.table_rows + 2 * W * k;
      const Vec t = load(stage), inverse = load(stage + W), chain = inverse * w.per_dr;
      const Four incoming = load_records(w.radial, offsets),
                 z = load_records(w.radial + 4, offsets);
      Vec density = cubic(incoming, t);
      const Vec phi = cubic(z, t) * inverse;
      own_density += density;
      own_energy += phi;
      double *slopes = w.slopes + kept * W * (done + k);
      __builtin_prefetch(slopes + slopes_ahead, 1);
      store(slopes, (cubic_slope(z, t) * chain - phi * inverse) * inverse);
      store(slopes + W, cubic_slope(incoming, t) * chain);
      if (alloy) {
        const Four outgoing = load_records(w.radial, offsets + W);
        density = cubic(outgoing, t);
        store(slopes + 2 * W, cubic_slope(outgoing, t) * chain);
      }
      const int *owner = w.owner + W * active[k];
      if (per_atom_energy) {
        add_to_records(w.sums, owner, density, phi, phi);
      } else {
        // Through memory: a load is cheaper than a shuffle for each lane.
        store(w.scratch + staged * k, density);
        const volatile double *spilled = stage;
        for (int lane = 0; lane < W; ++lane) w.sums[owner[lane]] += spilled[lane];
      }
    }
    add_to_records(w.sums, own, own_density, own_energy, own_energy);
    energy += own_energy;
    done += count;
    w.first_active[block + 1] = done;
  }
  work.energy = total(energy);
}

void eam_density(EamWork &work, bool per_atom_energy) {
  if (work.table)
    (per_atom_energy ? density_loop<true, true> : density_loop<true, false>)(work);
  else
    (per_atom_energy ? density_loop<false, true> : density_loop<false, false>)(work);
}

void eam_embed(EamWork &work) {
  const EamWork w = work;
  for (int i = 0; i < w.atoms; i += W) {
    int offsets[W];
    consecutive(i, offsets);
    const Four sums = load_records(w.sums, offsets);
    const Vec place = sums.a * w.per_drho;
    const Ints knot = truncate(lesser(greater(place, Vec{}), all(w.last_embedding)));
    const Vec t = lesser(place - to_double(knot), all(1));
    store(offsets, 4 * knot + load<Ints>(w.embedding_table + i));
    const Four c = load_records(w.embedding, offsets);
    const Vec slope = cubic_slope(c, t) * w.per_drho;
    // Beyond the table's end the energy goes on as a straight line.
    store(w.embedding_energy + i, cubic(c, t) + slope * greater(sums.a - w.rho_end, Vec{}));
    store(w.pair_energy + i, sums.b);
    for (int lane = 0; lane < W && i + lane < w.atoms; ++lane)
      w.records[4 * (i + lane) + 3] = slope[lane];
  }
}

template <bool alloy, bool virial>
void force_loop(EamWork &work) {
  const EamWork w = work;
  constexpr int kept = alloy ? 3 : 2;
  Vec stress[6] = {};
  for (int block = 0; block < w.blocks; ++block) {
    const int *own = w.block_atoms + W * block;
    const Four centre = load_records(w.records, own);
    Vec fx{}, fy{}, fz{};
    const int end = w.first_active[block + 1],
              ahead = W * (w.first_row[block + 1] - w.first_row[block]);
    for (int k = w.first_active[block]; k < end; ++k) {
      const int row = w.active_rows[k];
      __builtin_prefetch(w.partner + W * row + ahead);
      __builtin_prefetch(w.owner + W * row + ahead);
      const Four other = load_records(w.records, w.partner + W * row);
      const Vec dx = centre.a - other.a, dy = centre.b - other.b, dz = centre.c - other.c;
      const double *slopes = w.slopes + kept * W * k;
      __builtin_prefetch(slopes + slopes_ahead);
      const Vec pull =
          alloy ? load(slopes) + centre.d * load(slopes + W) + other.d * load(slopes + 2 * W)
                : load(slopes) + (centre.d + other.d) * load(slopes + W);
      const Vec px = pull * dx, py = pull * dy, pz = pull * dz;
      fx -= px, fy -= py, fz -= pz;
      add_to_records(w.sums, w.owner + W * row, px, py, pz);
      if (virial) {
        stress[0] -= px * dx, stress[1] -= py * dy, stress[2] -= pz * dz;
        stress[3] -= px * dy, stress[4] -= px * dz, stress[5] -= py * dz;
      }
    }
    add_to_records(w.sums, own, fx, fy, fz);
  }
  if (virial)
    for (int k = 0; k < 6; ++k) work.virial[k] = total(stress[k]);
}

void eam_forces(EamWork &work, bool virial, double *f) {
  const EamWork w = work;
  for (int k = 0; k < w.images; ++k)
    w.records[4 * (w.slots + k) + 3] = w.records[w.image_owner[k] + 3];
  std::memset(w.sums, 0, 4 * w.slots * sizeof(double));
  if (w.table)
    (virial ? force_loop<true, true> : force_loop<true, false>)(work);
  else
    (virial ? force_loop<false, true> : force_loop<false, false>)(work);
  for (int k = 0; k < w.receivers; ++k) {
    const int i = w.receiver[k];
    for (int axis = 0; axis < 3; ++axis) f[3 * i + axis] += w.sums[4 * i + axis];
  }
}

}  // namespace
