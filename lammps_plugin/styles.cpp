// Registers every style of the plugin with LAMMPS.
#include "bias/fix_bondboost.h"
#include "bias/fix_hessboost.h"
#include "bias/fix_localboost.h"
#include "driver/fix_pyamd_charges.h"
#include "driver/fix_pyamd_count.h"
#include "driver/fix_pyamd_langevin.h"
#include "driver/fix_pyamd_planes.h"
#include "driver/fix_pyamd_surface.h"
#include "driver/fix_pyamd_watch.h"
#include "driver/pair_pyamd_calculator.h"
#include "eam/pair_eam_fast.h"
#include "lammps.h"

namespace pyamd {
namespace {

// LAMMPS's registration record; the wheel does not ship its header.
struct Registration {
  const char *version, *kind, *name, *info, *author;
  void *factory, *handle;
};

template <class Style>
void *make_fix(LAMMPS_NS::LAMMPS *lmp, int narg, char **arg) {
  return static_cast<LAMMPS_NS::Fix *>(new Style(lmp, narg, arg));
}

template <EamFormat format>
void *make_pair(LAMMPS_NS::LAMMPS *lmp) {
  return static_cast<LAMMPS_NS::Pair *>(new PairEamFast(lmp, format));
}

void *make_calculator(LAMMPS_NS::LAMMPS *lmp) {
  return static_cast<LAMMPS_NS::Pair *>(new PairPyamdCalculator(lmp));
}

}  // namespace

extern "C" __attribute__((visibility("default"))) void pyamd_register(void *lmp, void *handle,
                                                                      void *add_style) {
  const auto add = [=](const char *kind, const char *name, const char *info, auto factory) {
    Registration record{static_cast<LAMMPS_NS::LAMMPS *>(lmp)->version,
                        kind,
                        name,
                        info,
                        "the pyamd developers",
                        reinterpret_cast<void *>(factory),
                        handle};
    reinterpret_cast<void (*)(Registration *, void *)>(add_style)(&record, lmp);
  };
  add("fix", "localboost", "pyamd local boost", make_fix<FixLocalBoost>);
  add("fix", "bondboost", "pyamd bond boost", make_fix<FixBondBoost>);
  add("fix", "hessboost", "pyamd Hessian bias", make_fix<FixHessBoost>);
  add("fix", "pyamd/langevin", "internal to the pyamd driver", make_fix<FixPyamdLangevin>);
  add("fix", "pyamd/watch", "internal to the pyamd driver", make_fix<FixPyamdWatch>);
  add("fix", "pyamd/surface", "internal to the pyamd driver", make_fix<FixPyamdSurface>);
  add("fix", "pyamd/planes", "internal to the pyamd driver", make_fix<FixPyamdPlanes>);
  add("fix", "pyamd/count", "internal to the pyamd driver", make_fix<FixPyamdCount>);
  add("fix", "pyamd/charges", "internal to the pyamd driver", make_fix<FixPyamdCharges>);
  add("pair", "pyamd/calculator", "internal to the pyamd driver", make_calculator);
  add("pair", "eam/fast", "pyamd vector EAM", make_pair<EamFormat::funcfl>);
  add("pair", "eam/alloy/fast", "pyamd vector EAM", make_pair<EamFormat::setfl>);
  add("pair", "eam/fs/fast", "pyamd vector EAM", make_pair<EamFormat::fs>);
}

}  // namespace pyamd
