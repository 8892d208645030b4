"""The names of a system's atom types."""

import re

import numpy as np
from ase.data import atomic_masses, chemical_symbols

from pyamd.engine import commands

SYMBOLS = frozenset(chemical_symbols[1:])
ISOTOPES = {"D": 2.01410, "T": 3.01605}  # of hydrogen


def by_mass(mass: float) -> str | None:
    if any(abs(mass - each) < 0.02 for each in ISOTOPES.values()):
        return "H"
    nearest = int(np.abs(atomic_masses[1:104] - mass).argmin()) + 1
    return chemical_symbols[nearest] if abs(atomic_masses[nearest] - mass) < 0.3 else None


def of_label(label: str) -> str:
    """Such as D, FE, Fe2, Fe_pv or VASP's H1.25."""
    letters = re.split("[^A-Za-z]", label)[0].capitalize()
    if label not in ISOTOPES and letters not in SYMBOLS | {"X"}:
        raise ValueError(f"its label '{label}' names no element")
    return "H" if label in ISOTOPES else letters


def of_funcfl(text: str) -> str | None:
    """Its second line begins with the atomic number."""
    header = next((line.split() for line in text.split("\n", 20)[1:] if line.strip()), [""])
    known = header[0].isdigit() and 0 < int(header[0]) < len(chemical_symbols)
    return chemical_symbols[int(header[0])] if known else None


def of_force_field(lines: list[str], files: dict[str, bytes], types: int) -> list[str | None]:
    """For each type, what its pair_coeff line or its table calls it."""
    names: list[str | None] = [None] * types
    is_funcfl = any(re.match(r"pair_style.* eam(/opt|/omp|/fast)?( |$)", line) for line in lines)
    for words in (commands.split(line) for line in lines if line.startswith("pair_coeff")):
        if words[1:3] == ["*", "*"] and len(words) > 3 + types:
            given = zip(words[-types:], names, strict=True)
            names = [word if word in SYMBOLS else old for word, old in given]
        elif is_funcfl and words[-1] in files and (words[1] == "*" or words[1].isdigit()):
            name = of_funcfl(files[words[-1]][:4000].decode(errors="replace"))
            for kind in range(types) if words[1] == "*" else [int(words[1]) - 1]:
                names[kind] = name
    return names
