// The library that LAMMPS loads. It uses only LAMMPS's C interface, so that it can name a wrong
// release before the styles, which depend on one release's symbols and struct offsets, are opened.
#include <dlfcn.h>

#include <cstdio>
#include <string>

extern "C" int lammps_version(void *lmp);

extern "C" __attribute__((visibility("default"))) int pyamd_built_for() {
  return PYAMD_LAMMPS_RELEASE;
}

extern "C" __attribute__((visibility("default"))) void lammpsplugin_init(void *lmp, void *handle,
                                                                         void *add_style) {
  const int running = lammps_version(lmp);
  if (running != PYAMD_LAMMPS_RELEASE) {
    std::fprintf(stderr,
                 "ERROR: the pyamd plugin was built for LAMMPS %d, but this is LAMMPS %d. "
                 "Its styles are not loaded: rebuild it for this release.\n",
                 PYAMD_LAMMPS_RELEASE, running);
    return;
  }
  static const char anchor = 0;
  Dl_info self;
  dladdr(&anchor, &self);
  std::string path = self.dli_fname;
  path = path.substr(0, path.rfind('/') + 1) + "pyamd_styles.so";
  void *styles = dlopen(path.c_str(), RTLD_NOW);
  if (!styles) {
    std::fprintf(stderr, "ERROR: the pyamd plugin cannot load its styles: %s\n", dlerror());
    return;
  }
  using Register = void (*)(void *, void *, void *);
  reinterpret_cast<Register>(dlsym(styles, "pyamd_register"))(lmp, handle, add_style);
}
