"""All that a run knows of its system's moves. It is saved with the run.

Moves are kept as templates, under the environment of their leading atom, so they serve wherever
that environment turns up. Methods whose statistics belong to whole states, such as TAD's time
lines, count them as the paths of a kind of state. service.py fills in both.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyamd.catalogue.guidance import Guidance
from pyamd.catalogue.kinds import Kind, Place
from pyamd.catalogue.matching import Mapping, Shape
from pyamd.catalogue.templates import Environment, Family, Refined, Template
from pyamd.common.structure import Move, State
from pyamd.common.units import Units
from pyamd.saddles.band_search import NoSaddle, Saddle
from pyamd.saddles.paths import Path
from pyamd.theory import network

MOST_ATOMS_KEPT = 1_000_000
MOST_REFINED, MOST_ALIKE = 3000, 24  # in all, and with the same elements in the same places


@dataclass
class Catalogue:
    kinds: list[Kind] = field(default_factory=list)  # the most recently used comes last
    kinds_met: int = 0
    paths_met: int = 0
    most_held: int = 0  # far atoms, in any saddle search
    spacing: float = 0.0  # the bond length, which sets the environments' radii and tolerances
    is_ordered: bool = False  # with several elements: environments then know their first shells'
    environments: list[Environment] = field(default_factory=list)
    families: list[Family] = field(default_factory=list)
    templates_met: int = 0
    searches: int = 0  # from a minimum
    missed_in: list[int] = field(default_factory=list)  # families where those missed a path
    t_high: float = 0.0  # of the environments' hot times
    desorption_barrier: float | None = None  # the lowest that a walk has drawn, and left out
    usual_factor: float = 1.0  # of a rate over its harmonic value, for a new template
    clock: int = 0  # counts the uses of refined events
    stored: int = 0  # of those
    guidance: Guidance = field(default_factory=Guidance)

    def find(self, state: State, energy_tolerance: float = math.inf) -> Place | None:
        shape = Shape(state)
        for kind in reversed(self.kinds):
            if len(kind.state.x) != len(state.x) and state.structure.core.all():
                continue
            if abs(kind.state.energy - state.energy) <= energy_tolerance and (
                mapping := next(kind.shape.mappings_onto(shape), None)
            ):
                return Place(kind, mapping)
        return None

    def locate(self, state: State, units: Units | None = None) -> Place:
        """Adds the state as a new kind if it matches none. With units, energies must match too."""
        whole = state.structure.core.all()  # a region's energy depends on its shell
        place = self.find(state, 2e-3 * units.typical_energy if units and whole else math.inf)
        if place:
            self.kinds.remove(place.kind)
        else:
            place = Place(Kind(self.kinds_met, state), Mapping.identity(state))
            self.kinds_met += 1
            # Memory and checkpoints stay bounded; a forgotten kind is only explored again.
            del self.kinds[: max(0, len(self.kinds) - MOST_ATOMS_KEPT // len(state.x))]
        self.kinds.append(place.kind)
        return place

    def prune(self, by_kind: dict[int, Any], spared: Iterable[Kind] = ()) -> None:
        """Drops a method's own notes on the kinds that were forgotten."""
        for number in by_kind.keys() - {kind.number for kind in (*self.kinds, *spared)}:
            del by_kind[number]

    def paths(self) -> list[tuple[Kind, Path]]:
        return [(kind, path) for kind in self.kinds for path in kind.paths]

    def sensitivities(self, times: dict[int, float]) -> dict[Path, float]:
        """Of a walk's rate to that of each path that it took, given its time in each kind."""
        places = {kind.number: place for place, kind in enumerate(self.kinds)}
        taken = [(kind, path) for kind, path in self.paths() if path.taken]
        rows = [(places[k.number], places.get(p.target, -1), p.taken) for k, p in taken]
        spent = np.array([times.get(kind.number, 0.0) for kind in self.kinds])
        if not any(spent[row[0]] for row in rows):
            return {}
        origins, targets = np.transpose([row[:2] for row in rows])
        counts = np.array([row[2] for row in rows], float)
        values = network.sensitivities(origins, targets, counts, spent)
        return {path: value for (_, path), value in zip(taken, values.tolist(), strict=True)}

    def add_path(self, kind: Kind, move: Move) -> Path:
        kind.paths.append(Path(self.paths_met, [image for image, _ in kind.images_of(move)]))
        self.paths_met += 1
        return kind.paths[-1]

    def add_saddle(self, kind: Kind, move: Move, found: Saddle | NoSaddle) -> Path:
        """Enters a search from the kind's representative."""
        leg = move
        if isinstance(found, Saddle) and found.first_leg_only:
            leg = Move.between(kind.state, found.end)
        path, image = kind.find_path(leg) or (self.add_path(kind, leg), 0)
        if isinstance(found, Saddle) and not path.verified:
            path.verify(found)
            self.most_held = max(self.most_held, found.held)
        if leg is not move and not kind.find_path(move):
            kind.add_detour(move, path, image)
        return path

    def table(self) -> list[dict[str, Any]]:
        """The rows of paths.csv."""
        return [
            {
                "path": path.number,
                "kind": kind.number,
                "kind_energy": kind.state.energy,
                "barrier": path.barrier,
                "prefactor": path.prefactor,
                "images": len(path.images),
                "energy_change": path.energy_change,
                "n_moved": len(path.images[0].main_part(kind.state.structure.spacing).atoms),
                "verified": int(path.verified),
                "sightings": path.sightings,
                "exposure": kind.exposure,
                "temperature": kind.temperature,
                "taken": path.taken,
            }
            for kind, path in sorted(self.paths(), key=lambda pair: pair[1].number)
        ]

    def templates(self) -> list[Template]:
        found = [template for each in self.environments for template in each.templates]
        return sorted(found, key=lambda template: template.number)

    def touch(self, refined: Refined) -> None:
        self.clock += 1
        refined.used = self.clock

    def store(self, template: Template, key: int, refined: Refined) -> None:
        """In an alloy nothing repeats for long, so the rates that were least lately used go."""
        self.touch(refined)
        alike = sorted(template.refined.get(key, []), key=lambda each: -each.used)
        template.refined[key] = [refined, *alike[: MOST_ALIKE - 1]]
        self.stored += 1
        if self.stored > MOST_REFINED:
            templates = self.templates()
            uses = [each.used for t in templates for group in t.refined.values() for each in group]
            since = sorted(uses)[-(MOST_REFINED // 2) :][0]
            for each in templates:
                recent = (
                    (k, [r for r in group if r.used >= since]) for k, group in each.refined.items()
                )
                each.refined = {k: group for k, group in recent if group}
            self.stored = min(len(uses), MOST_REFINED // 2)

    def heat_to(self, temperature: float) -> None:
        self.t_high = temperature
        for environment in self.environments:
            environment.hot_time = 0.0

    def forget_factors(self) -> None:
        """They hold at one temperature."""
        self.usual_factor = 1.0
        for template in self.templates():
            template.factor, template.measurements, template.leaves_ledge = 1.0, [], False
            template.sampled_in = None

    def forget_rates(self) -> None:
        """The templates hold in any cell and for any masses, but their rates do not."""
        self.stored = 0
        for template in self.templates():
            template.refined, template.far_field, template.hessian_factor = {}, None, None
            template.dipole = template.dipole_hop = None
