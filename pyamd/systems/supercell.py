"""From a crystal's unit cell to the cell of a run: repeated, filled at random, and with defects."""

import itertools
import math
import re
from dataclasses import replace

import numpy as np
from ase.data import atomic_masses, atomic_numbers
from numpy import ndarray
from scipy.spatial import Voronoi

from pyamd.common.errors import InputError
from pyamd.common.options import SystemOptions, charges_given, flag
from pyamd.common.parameters import THERMO
from pyamd.common.structure import generator, lengths
from pyamd.systems import elements, limits
from pyamd.systems.configuration import FULL, Configuration
from pyamd.theory.lattice import Box

OPTIONS = ("repeat", "vacancy", "interstitial", "solute")
OVERFULL = 1.01  # occupancy, beyond the rounding of a file's figures
SLACK = 2  # atoms by which a count may leave its occupancy, for the sake of neutrality


def is_wanted(atoms: Configuration, options: SystemOptions) -> bool:
    return atoms.occupancies is not None or any(getattr(options, name) for name in OPTIONS)


def built(atoms: Configuration, periodic: ndarray, options: SystemOptions) -> Configuration:
    """The atoms must have symbols."""
    if atoms.cell is None or not periodic.any():
        raise InputError(f"the {atoms.kind} has no periodic cell to build a crystal from")
    builder = _Builder(atoms, periodic, options)
    builder.occupy(atoms.oxidation | charges_given(options.charge))
    for each in options.solute:
        builder.substitute(*each.partition("=")[::2])
    for each in options.vacancy:
        builder.symbols[builder.site_of(each, "vacancy")] = ""
    for each in options.interstitial:
        builder.insert(_element(each, "interstitial"))
    return builder.configuration()


class _Builder:
    """An empty site has no symbol."""

    def __init__(self, atoms: Configuration, periodic: ndarray, options: SystemOptions) -> None:
        from ase.geometry import complete_cell

        self.atoms, self.random = atoms, generator(options.arrangement, "supercell")
        cell = complete_cell(atoms.cell)
        unit = Box(cell, periodic, 1.0)
        reach = 2 * abs(np.linalg.det(cell) / len(atoms.x)) ** (1 / 3) + 3.0
        bonds = unit.tiled(atoms.x, reach)[0].query(unit.wrapped(atoms.x), 2)[0][:, 1]
        self.repeats = _repeats(options.repeat, replace(unit, spacing=float(np.median(bonds))))
        limits.require_room(
            math.prod(self.repeats.tolist()) * len(atoms.x), limits.memory_at_hand()
        )
        self.box = Box(cell * self.repeats[:, None], periodic, float(np.median(bonds)))
        shifts = np.array([*itertools.product(*map(range, self.repeats))]) @ cell
        self.x = (shifts[:, None] + atoms.x).reshape(-1, 3)
        self.sources = np.tile(np.arange(len(atoms.x)), len(shifts))
        self.symbols = np.array(atoms.symbols, object)[self.sources]
        self._has_defect = False

    def occupy(self, charges: dict[str, float]) -> None:
        """With the counts that are nearest to the occupancies, among those of a neutral cell."""
        if (occupancies := self.atoms.occupancies) is None:
            return
        keys = [tuple(sorted(each.items())) for each in occupancies]
        sites = {key: np.flatnonzero([keys[e] == key for e in self.sources]) for key in keys}
        is_ionic = all(name in charges for key in sites for name, _ in key)
        best: dict[float, tuple[float, list[tuple[int, ...]]]] = {0.0: (0.0, [])}  # by net charge
        for key, own in sites.items():
            earlier, best = best, {}
            for (charge, (miss, chosen)), counts in itertools.product(
                earlier.items(), _counts(key, len(own))
            ):
                for (name, share), count in zip(key, counts, strict=True):
                    charge += is_ionic and count * charges[name]
                    miss += (count - share * len(own)) ** 2
                new = miss, [*chosen, counts]
                best[round(charge, 6)] = min(new, best.get(round(charge, 6), new))
        if 0 not in best:
            raise InputError(
                "no cell of this size is neutral with the file's occupancies and charges: check "
                "those, or give --charge or another --repeat"
            )
        for (key, own), counts in zip(sites.items(), best[0][1], strict=True):
            names = np.repeat([*dict(key), ""], [*counts, len(own) - sum(counts)])
            self.symbols[self.random.permutation(own)] = names

    def substitute(self, solute: str, host: str) -> None:
        assert self.atoms.symbols is not None
        if not host and len(hosts := sorted(set(self.atoms.symbols))) > 1:
            raise InputError(
                f"--solute: name the element that it replaces, as in {solute}={hosts[0]}"
            )
        self.symbols[self.site_of(host or self.atoms.symbols[0], "solute")] = _element(
            solute, "solute"
        )

    def site_of(self, name: str, option: str) -> int:
        """The first defect lies in the middle, and others anywhere."""
        if not len(own := np.flatnonzero(self.symbols == _element(name, option))):
            present = ", ".join(sorted(set(self.symbols) - {""}))
            raise InputError(f"{flag(option)}: the structure has no {name}, only {present}")
        return int(own[lengths(self.x[own] - self._next_place()).argmin()])

    def insert(self, name: str) -> None:
        """In the widest hole near a place, and a little off any point of symmetry."""
        spacing, filled = self.box.spacing, self.x[self.symbols != ""]
        centre = filled[lengths(filled - self._next_place()).argmin()]
        tree, centre = self.box.tiled(self.x, 4 * spacing)[0], self.box.wrapped(centre)
        holes = Voronoi(
            tree.data[tree.query_ball_point(centre, 4 * spacing)], qhull_options="Qbb QJ"
        ).vertices
        holes = holes[lengths(holes - centre) < 2 * spacing]
        place = holes[tree.query(holes)[0].argmax()] + self.random.normal(0, 0.01 * spacing, 3)
        self.x, self.symbols = np.vstack([self.x, place]), np.append(self.symbols, name)
        self.sources = np.append(self.sources, -1)

    def _next_place(self) -> ndarray:
        place = self.random.choice(self.x) if self._has_defect else self.x.mean(0)
        self._has_defect = True
        return place

    def configuration(self) -> Configuration:
        old, kept = self.atoms, self.symbols != ""
        assert old.cell is not None and old.symbols is not None
        sources, symbols = self.sources[kept], self.symbols[kept].astype(str)
        is_new = (sources < 0) | (symbols != old.symbols[sources])
        arrays = {
            name: each[sources] for name, each in old.arrays.items() if name not in ("id", "type")
        }
        for values in arrays.values():
            values[is_new] = np.zeros((), values.dtype)
        usual = atomic_masses[[atomic_numbers[each] for each in symbols]]
        constraints = [each.copy() for each in old.constraints]
        for each in constraints:
            each.index = np.flatnonzero(np.isin(sources, each.index))
        names, counts = np.unique(symbols, return_counts=True)
        formula = " ".join(f"{name}{count}" for name, count in zip(names, counts, strict=True))
        note = f"The cell is {'×'.join(map(str, self.repeats))} of the file's, and holds {formula}."
        note += " The seed chose the partly occupied sites." * (old.occupancies is not None)
        return replace(
            old,
            x=self.x[kept],
            ids=None,
            types=None,
            symbols=symbols,
            masses=None if old.masses is None else np.where(is_new, usual, old.masses[sources]),
            cell=old.cell * self.repeats[:, None],
            arrays=arrays,
            constraints=constraints,
            occupancies=None,
            assumed=[*old.assumed, note],
        )


def _repeats(given: str | None, unit: Box) -> ndarray:
    if given is None:
        widths = 1 / lengths(np.linalg.inv(unit.cell).T)
        return np.where(unit.periodic, np.ceil(THERMO.width * unit.spacing / widths), 1).astype(int)
    if not re.fullmatch(r"[1-9]\d{0,5}((\s*[x×, ]\s*[1-9]\d{0,5}){2})?", given.strip().lower()):
        raise InputError(f"--repeat takes a whole number, or three as in 4x4x3, not '{given}'")
    counts = np.array(re.findall(r"\d+", given), int)
    if len(counts) == 3 and (counts[~unit.periodic] > 1).any():
        raise InputError(f"--repeat {given} repeats an edge that is not periodic")
    return np.where(unit.periodic, counts, 1)


def _counts(site: tuple[tuple[str, float], ...], total: int) -> list[tuple[int, ...]]:
    """That each of a site's elements might have."""
    is_full = sum(share for _, share in site) > FULL
    if sum(share for _, share in site) > OVERFULL:
        raise InputError(f"the occupancies of {' and '.join(dict(site))} add up to more than 1")
    near = (range(max(0, round(e * total) - SLACK), round(e * total) + SLACK + 1) for _, e in site)
    return [
        e for e in itertools.product(*near) if sum(e) == total or (sum(e) < total and not is_full)
    ]


def _element(name: str, option: str) -> str:
    if (symbol := name.strip().capitalize()) not in elements.SYMBOLS:
        raise InputError(f"{flag(option)} takes an element's symbol, not '{name}'")
    return symbol
