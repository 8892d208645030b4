"""The fixes at a script's last run: which hold atoms, which add forces, and which must go."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.common.errors import InputError
from pyamd.engine import commands, plugin
from pyamd.engine.model import Placed
from pyamd.systems import charges, rules
from pyamd.systems.definitions import Definitions

_PROBE = "fix pyamd_probe all addforce 1 2 4"


@dataclass
class Fixes:
    forces: list[list[str]] = field(default_factory=list)
    placed: list[Placed] = field(default_factory=list)  # those forces, after their regions
    properties: list[str] = field(default_factory=list)  # columns of per-atom data
    holds: list[list[str]] = field(default_factory=list)
    integrated: list[tuple[str, list[bool]]] = field(default_factory=list)  # groups, and axes
    have_prepared: list[str] = field(default_factory=list)
    charges: list[list[str]] = field(default_factory=list)  # that equilibrate them
    barostat: ndarray | None = None  # its pressure along each axis, or NaN

    def tethers(self) -> list[tuple[str, list[bool], bool]]:
        """The group of each spring to a fixed place, its axes, and whether each atom has one."""
        found = []
        for words in self.forces:
            if words[3] == "spring/self":
                found.append(
                    (words[2], [axis in (words[5:] or ["xyz"])[0] for axis in "xyz"], True)
                )
            elif words[3:5] == ["spring", "tether"]:
                found.append((words[2], [word != "NULL" for word in words[6:9]], False))
        return found


def take_fixes(lmp: Any, definitions: Definitions, prepared: bool, own_charges: bool) -> Fixes:
    """Leaves LAMMPS with only those that are part of the model. A calculator has its
    `own_charges`.
    """
    fixes, others = Fixes(), []
    for name, placed in definitions.fixes.items():
        words = commands.split(placed.text)
        style = rules.plain_style(words[3])
        if not lmp.has_id("fix", name):
            continue
        if style == "property/atom":
            fixes.properties.append(placed.text)
        elif rules.FIXES_OF_CHARGES.fullmatch(style):
            others.append(name)
            fixes.charges += [] if own_charges else charges.converged(words)
        elif rules.FIXES_KEPT.fullmatch(style):
            regions = definitions.regions_of(placed)
            _require_steady(words, regions)
            fixes.forces.append(words)
            fixes.placed += [
                each for each in dict.fromkeys([*regions, placed]) if each not in fixes.placed
            ]
        else:
            others.append(name)
            _sort_out(fixes, style, words, prepared)
    # Output may refer to fixes and computes, so it goes first.
    lines = ["thermo_style one", "thermo_modify temp thermo_temp", "thermo_style custom step pe"]
    lines += ["thermo_modify norm no lost ignore", "run_style verlet"]
    lines += ["timer timeout off"]  # or after fix halt no run would compute anything
    lines += [f"unfix {name}" for name in others]
    lines += [
        f"group {name[6:]} static" for name in lmp.available_ids("fix") if name[:6] == "GROUP_"
    ]
    for line in lines:
        plugin.command(lmp, line)
    for name in definitions.computes:
        if lmp.has_id("compute", name):
            plugin.command(lmp, f"uncompute {name}")
    plugin.call("forget_deleted_fixes", lmp.lmp)
    for words in fixes.charges:
        plugin.command(lmp, commands.join(words))
    plugin.call("count_fix_energies", lmp.lmp)
    return fixes


def held_coordinates(lmp: Any, fixes: Fixes) -> ndarray:
    """Those whose force the holding fixes take away, found by pushing every atom."""
    held = np.zeros((lmp.get_natoms(), 3), bool)
    if not fixes.holds:
        return held
    plugin.command(lmp, _PROBE)
    pushed = plugin.forces(lmp)
    for words in fixes.holds:
        plugin.command(lmp, commands.join(words))
        left = plugin.forces(lmp)
        plugin.command(lmp, f"unfix {words[1]}")
        if not ((left == 0) | np.isclose(left, pushed, 1e-6, 1e-6)).all():
            raise InputError(
                f"fix {words[1]} ({words[3]}) does more than hold atoms along x, y or z. Use "
                "setforce with 0 and NULL to hold them, and addforce to push them"
            )
        held |= left == 0
    plugin.command(lmp, "unfix pyamd_probe")
    return held


def _sort_out(fixes: Fixes, style: str, words: list[str], prepared: bool) -> None:
    if rules.CHANGES_CELL.fullmatch(style):
        fixes.barostat = _pressures(words[4:])
    if rules.HOLDS.fullmatch(style):
        _require_steady(words, [])
        fixes.holds.append(words)
    elif rules.INTEGRATORS.fullmatch(style):
        fixes.integrated.append((words[2], [True] * 3))
    elif style == "move":
        if words[4] != "linear" or any(word != "NULL" and float(word) for word in words[5:8]):
            raise InputError(
                "pyamd cannot give correct rates with a fix move that moves atoms. Freeze the "
                "group: parrep --grip moves it at a steady speed"
            )
        fixes.integrated.append((words[2], [word == "NULL" for word in words[5:8]]))
    elif prepared and rules.FIXES_THAT_PREPARE.fullmatch(style):
        fixes.have_prepared.append(f"fix {style}")
    elif not rules.FIXES_SET_ASIDE.fullmatch(style):
        raise InputError(rules.refusal_of_fix(style))


def _pressures(words: list[str]) -> ndarray:
    """Those that a barostat ends with. Each keyword has a first and a last."""
    found, axes = np.full(3, np.nan), {"x": 0, "y": 1, "z": 2}
    for before, word, last in zip(["", *words], words, words[2:], strict=False):
        if word in (*axes, "iso", "aniso", "tri") and before != "dilate":
            found[axes.get(word, slice(None))] = float(last)
    return found


def _require_steady(words: list[str], regions: list[Placed]) -> None:
    used = words[4:] + [word for region in regions for word in commands.split(region.text)[3:]]
    cause = "depends on a variable" if any(word.startswith("v_") for word in used) else None
    if "every" in words[4:] and words[words.index("every", 4) + 1] != "1":
        cause = "acts on some steps only"
    elif words[3] == "restrain" and _is_ramped(words[4:]):
        cause = "is ramped over the run"
    if cause:
        raise InputError(
            f"fix {words[3]} {cause}, but pyamd needs forces that do not change with time"
        )


def _is_ramped(words: list[str]) -> bool:
    atoms = {"bond": 2, "lbound": 2, "angle": 3, "dihedral": 4}
    starts = [place for place, word in enumerate(words) if word in atoms]
    for start, end in zip(starts, [*starts[1:], len(words)], strict=True):
        first, last, *aims = map(float, words[start + 1 + atoms[words[start]] : end])
        if first != last or (atoms[words[start]] == 2 and aims[0] != aims[-1]):
            return True
    return False
