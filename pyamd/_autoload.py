"""The `lammps.plugins` entry point. It runs on every `import lammps`, so it must never raise."""

import contextlib
import ctypes
import os
import sys
from importlib import metadata


def plugin_folder() -> str:
    """The folder that holds the compiled plugin: `PYAMD_PLUGIN_DIR`, or the installed one."""
    with contextlib.suppress(Exception):
        _preload_mpi()
    with contextlib.suppress(Exception):
        _offer_potentials()
    # An editable install has two package folders, and only one has the library.
    folders = [os.path.join(root, "lib") for root in sys.modules["pyamd"].__path__]
    installed = next((folder for folder in folders if os.path.isdir(folder)), folders[0])
    return os.environ.get("PYAMD_PLUGIN_DIR") or installed


def _preload_mpi() -> None:
    # The lammps wheel cannot find the mpich wheel's library by itself.
    library = next(file for file in metadata.files("mpich") or [] if file.name == "libmpi.so.12")
    ctypes.CDLL(str(library.locate()))


def _offer_potentials() -> None:
    # Nor does it tell LAMMPS where the potentials that it ships are.
    folder = str(metadata.distribution("lammps").locate_file("lammps/share/lammps/potentials"))
    if os.path.isdir(folder):
        os.environ.setdefault("LAMMPS_POTENTIALS", folder)
