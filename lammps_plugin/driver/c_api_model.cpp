// The calls that help to take a model from LAMMPS and to build it again.
#include <algorithm>
#include <cmath>
#include <utility>

#include "atom.h"
#include "core/vec3.h"
#include "domain.h"
#include "driver/c_api.h"
#include "driver/fix_pyamd_count.h"
#include "driver/pair_pyamd_calculator.h"
#include "fix.h"
#include "force.h"
#include "group.h"
#include "input.h"
#include "lattice.h"
#include "modify.h"
#include "neighbor.h"
#include "pair.h"
#include "region.h"
#include "update.h"

using namespace pyamd;
using LAMMPS_NS::LAMMPS;

PYAMD_EXPORT int pyamd_group_bit(LAMMPS *lmp, const char *name, int *bit) {
  const int index = lmp->group->find(name);
  *bit = index < 0 ? 0 : lmp->group->bitmask[index];
  return 0;
}

// The range of the forces, the skin, and the energy of the tail correction.
PYAMD_EXPORT int pyamd_pair_facts(LAMMPS *lmp, double *facts) {
  const auto *pair = lmp->force->pair;
  const double *edges = lmp->domain->prd;
  facts[0] = pair ? pair->cutforce : 0;
  facts[1] = lmp->neighbor->skin;
  facts[2] = pair && pair->tail_flag ? pair->etail / (edges[0] * edges[1] * edges[2]) : 0;
  return 0;
}

// Retained fixes put their energy into the surface's, as their forces are in it.
PYAMD_EXPORT int pyamd_count_fix_energies(LAMMPS *lmp) {
  for (auto *fix : lmp->modify->get_fix_list())
    if (fix->energy_global_flag) fix->thermo_energy = 1;
  return 0;
}

// A restart file brings its own choice, and LAMMPS's neb needs a map.
PYAMD_EXPORT int pyamd_require_map(LAMMPS *lmp) {
  return guarded([&] {
    auto *atom = lmp->atom;
    if (atom->map_style != LAMMPS_NS::Atom::MAP_NONE) return;
    atom->map_user = LAMMPS_NS::Atom::MAP_YES;
    atom->map_init();
    atom->map_set();
  });
}

// Some fixes, such as gle, stay on LAMMPS's lists of per-atom data after they are deleted.
PYAMD_EXPORT int pyamd_forget_deleted_fixes(LAMMPS *lmp) {
  const auto prune = [&](int *fixes, int &count, bool for_restart) {
    std::sort(fixes, fixes + count);
    const auto is_stale = [&](int k) {
      return k >= lmp->modify->nfix || (for_restart && !lmp->modify->fix[k]->restart_peratom);
    };
    count = int(std::remove_if(fixes, std::unique(fixes, fixes + count), is_stale) - fixes);
  };
  prune(lmp->atom->extra_grow, lmp->atom->nextra_grow, false);
  prune(lmp->atom->extra_restart, lmp->atom->nextra_restart, true);
  return 0;
}

// Counts steps as if they had been run. No atom has moved, so what was tallied stays current.
PYAMD_EXPORT int pyamd_skip_steps(LAMMPS *lmp, std::int64_t steps) {
  auto &update = *lmp->update;
  for (auto *tallied :
       {&update.eflag_global, &update.eflag_atom, &update.vflag_global, &update.vflag_atom})
    if (*tallied == update.ntimestep) *tallied += steps;
  update.ntimestep += steps;
  update.update_time();
  return 0;
}

// EDGE in a wall or a region means the face of the box that the command first met.
PYAMD_EXPORT int pyamd_command_in_box(LAMMPS *lmp, const char *text, double *low, double *high) {
  const auto swap_box = [&] {
    std::swap_ranges(low, low + 3, lmp->domain->boxlo);
    std::swap_ranges(high, high + 3, lmp->domain->boxhi);
  };
  swap_box();
  const int failed = guarded([&] { lmp->input->one(text); });
  swap_box();
  return failed;
}

// About how many lattice sites lie in the box and in the region, if one is named.
PYAMD_EXPORT int pyamd_count_sites(LAMMPS *lmp, const char *region_id, double *sites) {
  return guarded([&] {
    auto *domain = lmp->domain;
    auto *region = domain->get_region_by_id(region_id);
    Vec3 low = Vec3::at(domain->boxlo), high = Vec3::at(domain->boxhi);
    if (region && region->bboxflag) {
      low = {std::max(low.x, region->extent_xlo), std::max(low.y, region->extent_ylo),
             std::max(low.z, region->extent_zlo)};
      high = {std::min(high.x, region->extent_xhi), std::min(high.y, region->extent_yhi),
              std::min(high.z, region->extent_zhi)};
    }
    const Vec3 size = high - low;
    constexpr int samples = 4096;
    int inside = region ? 0 : samples;
    if (region) region->prematch();
    for (int k = 1; region && k <= samples; ++k) {
      const auto part = [k](double prime) { return std::fmod(k * std::sqrt(prime), 1.0); };
      inside += region->match(low.x + part(2) * size.x, low.y + part(3) * size.y,
                              low.z + part(5) * size.z);
    }
    Vec3 corner, edge[3] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}};
    for (Vec3 *point : {&corner, edge, edge + 1, edge + 2})
      domain->lattice->lattice2box(point->x, point->y, point->z);
    const double cell = std::fabs(dot(edge[0] - corner, cross(edge[1] - corner, edge[2] - corner)));
    const double volume = std::max(size.x, 0.0) * std::max(size.y, 0.0) * std::max(size.z, 0.0);
    *sites = domain->lattice->nbasis * volume * inside / samples / cell;
  });
}

PYAMD_EXPORT int pyamd_calculate_with(LAMMPS *lmp, PairPyamdCalculator::Function function) {
  return guarded(
      [&] { dynamic_cast<PairPyamdCalculator &>(*lmp->force->pair).function = function; });
}

// Whether the last error was the calculator's own. Asking clears it.
PYAMD_EXPORT int pyamd_calculator_failed(int *failed) {
  return guarded([&] { *failed = std::exchange(PairPyamdCalculator::failed, false); });
}

PYAMD_EXPORT int pyamd_call_totals(std::int64_t **totals) {
  *totals = FixPyamdCount::totals;
  return 0;
}
