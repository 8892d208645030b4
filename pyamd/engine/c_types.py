"""The argument types of the plugin's C interface. A test holds them to lammps_plugin/driver."""

import ctypes
from typing import Any

import numpy as np

SIGNATURES = {
    "simd": "void*",
    "find_pairs": "int double* double* char* double int*",
    "take_pairs": "int* double*",
    "place": "void* double* double*",
    "surface_centre": "void* double*",
    "surface_bypass": "void* void*",
    "surface_evaluate": "void* double* double* double*",
    "surface_minimise": "void* double* double double int double* "
    "char* double int double* double* int*",
    "surface_search": "void* double* double* int double double double double int double*",
    "surface_hessian": "void* int int64* double double* float* double* int*",
    "surface_calls": "void* int64*",
    "forces_only": "void* int",
    "watch_begin": "void*",
    "watch_reference": "void* double*",
    "watch_arm": "void* void*",
    "watch_read": "void* void*",
    "watch_frame": "void* int64 double* double* double*",
    "bonds_get": "void* double*",
    "bonds_describe": "void* double* double*",
    "bonds_set_counts": "void* double*",
    "bonds_limit": "void* int double*",
    "bonds_renew": "void* double*",
    "bonds_mean_strains": "void* double*",
    "domains_get": "void* double* double* double*",
    "domains_set": "void* double double double* double*",
    "clock_calibrate": "void* double double",
    "hessian_hurry_setup": "void*",
    "hessian_sees_kink": "void* int*",
    "planes_set": "void* int double* double* double* void*",
    "planes_samples": "void* void* int*",
    "poll_with": "void*",
    "surroundings_open": "void* int double* double* char* double double",
    "surroundings_close": "void*",
    "surroundings_move": "void* int int64* double*",
    "surroundings_near": "void* int double* double int* int64* double*",
    "surroundings_locate": "void* int double* int float* double int64*",
    "surroundings_fit": "void* int double* int float* int32* int32* double double double*",
    "surroundings_classify": "void* int int64* int32* double int32* double* int*",
    "surroundings_add_shape": "void* int double* int",
    "surroundings_match": "void* int double* int int* double*",
    "surroundings_shape": "void* int int* double* double*",
    "lattice_open": "void* void* int int32* int32* double* int64",
    "lattice_close": "void*",
    "lattice_run": "void* int64 double double int void* int* int64* double*",
    "batch_shape": "int*",
    "radial_curves": "void* int int int double* double*",
    "embedding_curve": "void* int int double* double*",
    "batch_open": "void* void*",
    "batch_close": "void*",
    "batch_forces": "void* int double* double*",
    "batch_run": "void* int double* double* void* void* void*",
    "batch_descend": "void* int double* double* double double int char*",
    "group_bit": "void* char* int*",
    "pair_facts": "void* double*",
    "count_fix_energies": "void*",
    "require_map": "void*",
    "forget_deleted_fixes": "void*",
    "skip_steps": "void* int64",
    "command_in_box": "void* char* double* double*",
    "count_sites": "void* char* double*",
    "calculate_with": "void* void*",
    "call_totals": "void*",
    "calculator_failed": "int*",
}
_SCALARS = {"int": ctypes.c_int, "int64": ctypes.c_int64, "double": ctypes.c_double}
_ELEMENTS = {"char": np.int8, "int": np.intc, "float": np.float32}  # the others have numpy's names


class _Pointer:
    """Takes a contiguous array of its type, or whatever ctypes takes for a pointer."""

    def __init__(self, element: str) -> None:
        self.dtype = None if element == "void" else np.dtype(_ELEMENTS.get(element, element))

    def from_param(self, value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return ctypes.c_void_p.from_param(value)
        if value.dtype != self.dtype or not value.flags.c_contiguous:
            raise TypeError(f"it must be a contiguous array of {self.dtype}, not of {value.dtype}")
        if value.size and value.flags.writeable:  # four times as fast as the other way
            return ctypes.byref(ctypes.c_char.from_buffer(value.data))
        return ctypes.c_void_p(value.ctypes.data)


def declare(library: ctypes.CDLL) -> None:
    for name, signature in SIGNATURES.items():
        getattr(library, "pyamd_" + name).argtypes = [
            _SCALARS.get(word) or _Pointer(word.rstrip("*")) for word in signature.split()
        ]
    library.pyamd_error.restype = ctypes.c_char_p
