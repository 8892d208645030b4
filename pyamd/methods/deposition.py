"""Atoms that arrive at random times, each followed by plain MD until its heat has gone."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.common.errors import InputError, PyamdError
from pyamd.common.events import IMPACTS, Record
from pyamd.common.extxyz import frame_text
from pyamd.common.options import MdOptions
from pyamd.common.parameters import VOLUME
from pyamd.common.structure import State, Structure, generator
from pyamd.engine.dynamics import Bath
from pyamd.methods.history import History
from pyamd.methods.options import DepositionOptions
from pyamd.states import regions
from pyamd.states.walker import Walker
from pyamd.theory import film as measures


@dataclass
class Film:
    next_arrival: float = math.inf
    impacts: int = 0
    roughness: float = math.nan
    buried_vacancies: float = math.nan


class Depositor:
    def __init__(
        self, walker: Walker, md: MdOptions, given: DepositionOptions, history: History, film: Film
    ) -> None:
        self.dynamics = walker.dynamics
        self.quencher = walker.quencher
        self.model = model = walker.dynamics.model
        self.md = md
        self.given = given
        self.history = history
        self.film = film
        heights = model.x[:, 2]
        self.sites = int((heights < heights.min() + 0.25 * model.structure.spacing).sum())
        if bool(given.deposit) != bool(given.flux):
            raise InputError("deposition needs both --deposit and --flux")
        if given.deposit:
            self.type = self._checked_type(given.deposit)
            if film.next_arrival == math.inf:
                self._schedule()

    @property
    def coverage(self) -> float:
        return self.film.impacts / self.sites

    @property
    def rate(self) -> float:
        return (self.given.flux or 0) * self.sites

    def results(self) -> dict[str, Any]:
        film = self.film
        facts = {
            "impacts": film.impacts,
            "coverage": self.coverage,
            "roughness": film.roughness,
            "buried_vacancies": film.buried_vacancies,
        }
        return facts if self.given.deposit else {}

    def is_due(self) -> bool:
        return self.history.time >= self.film.next_arrival * (1 - 1e-12)

    def target(self, state: State) -> ndarray:
        """About where the next atom will land."""
        return self._approach(state, self._random())[1]

    def deposit(self, old: State) -> tuple[State, Record]:
        history, film, random = self.history, self.film, self._random()
        start, contact, direction = self._approach(old, random)
        structure = _with_atom(old.structure, self.type, self.model.masses[self.type - 1])
        x = np.vstack([old.x, start])
        reach = VOLUME.radius * structure.spacing + float(np.linalg.norm(start - contact))
        region = regions.near(self.model, structure, x, contact[None], reach)
        self.quencher.surface.use(region.structure, x[region.atoms])
        before = self.quencher.surface.evaluate(x[region.atoms])[0]  # the new atom is out of range
        landed, duration = self._collide(
            State(region.structure, x[region.atoms], before), direction, random
        )
        rest = self.quencher.ground(region.structure, landed)
        new = State(structure, region.pasted(x, rest.x), old.energy + rest.energy - before)
        film.impacts += 1
        self._schedule()
        shape = {"roughness": math.nan, "buried_vacancies": math.nan}
        if film.impacts % max(1, self.sites // 16) == 0:  # they cost a pass over the whole film
            film.roughness = measures.roughness(structure, new.x)
            film.buried_vacancies = measures.buried_vacancies(structure, new.x)
            shape = {name: getattr(film, name) for name in shape}
        row = {"impact": film.impacts, "time": history.time, "events": history.events}
        place = self.model.user.outward(rest.x[-1])
        row |= {"coverage": self.coverage, **dict(zip("xyz", place, strict=True))}
        return new, Record(IMPACTS, row | {"md_time": duration} | shape)

    def documents(self) -> dict[str, str]:
        history, state = self.history, self.history.state
        if not self.given.deposit:
            return {}
        facts: dict[str, Any] = {"time": history.time, "energy": state.energy}
        return {"film.extxyz": frame_text(self.model.user, state.structure, state.x, **facts)}

    def _random(self) -> np.random.Generator:
        return generator(self.md.seed, "impact", self.film.impacts)

    def _approach(
        self, state: State, random: np.random.Generator
    ) -> tuple[ndarray, ndarray, ndarray]:
        """Where a straight flight first feels the film, where it would land, and its direction."""
        structure, cutoff = state.structure, self.model.cutoff
        polar = math.radians(self.given.angle)
        direction = np.append(math.sin(polar) * self._heading(), -math.cos(polar))
        point = structure.origin + random.random(2) @ structure.cell[:2]
        point[2] = state.x[:, 2].max() + 1.01 * cutoff
        if point[2] + structure.spacing > structure.origin[2] + structure.cell[2, 2]:
            raise PyamdError(
                f"the film has reached the top of the box at {self.coverage:.3g} monolayers. Give "
                "the box a larger zhi, or the structure more vacuum, and start from film.extxyz or "
                "anew"
            )
        start = None
        while point[2] > state.x[:, 2].min():
            upper = state.x[state.x[:, 2] > point[2] - 2 * cutoff]
            distance = regions.distance_to(structure, upper, point[None]).min()
            if start is None and distance < cutoff + 0.2 * structure.spacing:
                start = point
            if start is not None and distance < structure.spacing:
                return start, point, direction
            point = point + 0.19 * structure.spacing * direction
        raise PyamdError(
            "an arriving atom missed the surface: deposition needs a slab that fills the cell"
        )

    def _heading(self) -> ndarray:
        """In the surface. The azimuth is measured in the user's frame."""
        azimuth = math.radians(self.given.azimuth)
        heading = self.model.user.inward(np.array([math.cos(azimuth), math.sin(azimuth), 0]))[:2]
        if (size := float(np.linalg.norm(heading))) < 1e-6 and self.given.angle:
            raise InputError("--azimuth points along the slab's normal: give another")
        return heading / max(size, 1e-6)

    def _collide(
        self, state: State, direction: ndarray, random: np.random.Generator
    ) -> tuple[ndarray, float]:
        md, dynamics, structure = self.md, self.dynamics, state.structure
        speed = math.sqrt(2 * self.given.energy / (structure.masses[-1] * self.model.units.mvv2e))
        frame = dynamics.warm_frame(state, md.temperature, random)
        frame.v[-1] = speed * direction
        stage = max(1, round(md.damping / md.timestep))
        # No friction acts until the atom has landed and struck.
        dynamics.start(state, frame, Bath(md.temperature, 0.0))
        flight = 2 * self.model.cutoff / (speed * -direction[2] * md.timestep)
        while frame.step < flight and _gap(structure, frame.x) > 1.2 * structure.spacing:
            frame = dynamics.advance(50)
        frame = dynamics.advance(stage)
        if _gap(structure, frame.x) > 1.8 * structure.spacing:
            raise PyamdError(
                "an arriving atom did not stick, and pyamd cannot remove atoms: lower --energy"
            )
        dynamics.start(state, frame, Bath(md.temperature, md.damping))
        cool = md.temperature * (1.1 + 1.6 / math.sqrt(structure.mobile.sum()))
        for _ in range(50):
            frame = dynamics.advance(stage)
            if dynamics.temperatures(frame).mean() < cool:
                break
        self.history.md_steps += frame.step
        duration = frame.step * md.timestep
        if duration * (self.given.flux or 0) * structure.mobile.sum() / 4 > 0.1:
            self.history.warn(
                "flux_too_high",
                "Impacts would overlap at this --flux, but each is followed alone. Use plain MD, "
                "or a lower flux.",
            )
        return frame.x, duration

    def _schedule(self) -> None:
        wait = generator(self.md.seed, "arrival", self.film.impacts).exponential()
        self.film.next_arrival = self.history.time + wait / self.rate

    def _checked_type(self, species: str) -> int:
        model, structure = self.model, self.model.structure
        slab = list(structure.periodic) == [True, True, False] and not structure.cell[2, :2].any()
        if not (slab and structure.anchored):
            raise InputError(
                "deposition needs a slab that is periodic in x and y, open in z, and has frozen "
                "atoms"
            )
        if (
            not structure.mobile[model.x[:, 2].argmax()]
            and structure.mobile[model.x[:, 2].argmin()]
        ):
            raise InputError(
                "atoms arrive along -z, but the slab's top is frozen: turn the slab over"
            )
        if not model.plain_atoms or structure.charges.any():
            raise InputError(
                "deposition needs atom_style atomic: it cannot add charged or bonded atoms"
            )
        if self.given.angle > 85:
            raise InputError("--angle must be at most 85 degrees")
        if species.isdigit() and 1 <= int(species) <= len(structure.elements):
            return int(species)
        if species == "X" or species not in structure.elements:
            known = ", ".join(
                f"{kind} ({name})" for kind, name in enumerate(structure.elements, start=1)
            )
            raise InputError(f"--deposit: the system has no '{species}', only the types {known}")
        return structure.elements.index(species) + 1


def _with_atom(old: Structure, kind: int, mass: float) -> Structure:
    added = {"ids": old.ids[-1] + 1, "types": kind, "masses": mass, "charges": 0.0, "groups": 1}
    added |= {"mobile": True, "core": True}
    arrays: dict[str, Any] = {name: np.append(getattr(old, name), added[name]) for name in added}
    if old.held is not None:
        arrays["held"] = np.vstack([old.held, np.zeros(3, bool)])
    return replace(old, **arrays)


def _gap(structure: Structure, x: ndarray) -> float:
    """Between the last atom and the film."""
    return float(regions.distance_to(structure, x[:-1], x[-1:]).min())
