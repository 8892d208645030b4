"""Atoms that arrive at random times, each followed by plain MD until its heat has gone."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.engine.dynamics import Bath
from pyamd.errors import InputError, PyamdError
from pyamd.methods.base import Record, Tally
from pyamd.options import Settings
from pyamd.states import regions
from pyamd.states.walker import Walker
from pyamd.structure import State, Structure, generator
from pyamd.theory import film as measures


@dataclass
class Film:
    next_arrival: float = math.inf
    impacts: int = 0
    roughness: float = math.nan
    buried_vacancies: float = math.nan


class Depositor:
    def __init__(self, walker: Walker, settings: Settings, tally: Tally, film: Film) -> None:
        self.dynamics = walker.dynamics
        self.quencher = walker.quencher
        self.model = model = walker.dynamics.model
        self.settings = settings
        self.tally = tally
        self.film = film
        self.sites = int(
            (model.x[:, 2] < model.x[:, 2].min() + 0.25 * model.structure.spacing).sum()
        )
        if bool(settings.deposit) != bool(settings.flux):
            raise InputError("deposition needs both --deposit and --flux")
        if settings.deposit:
            self.type = self._checked_type(settings.deposit)
            if film.next_arrival == math.inf:
                self._schedule()

    @property
    def coverage(self) -> float:
        return self.film.impacts / self.sites

    def results(self) -> dict[str, Any]:
        film = self.film
        facts = {
            "impacts": film.impacts,
            "coverage": self.coverage,
            "roughness": film.roughness,
            "buried_vacancies": film.buried_vacancies,
        }
        return facts if self.settings.deposit else {}

    def is_due(self) -> bool:
        return self.tally.time >= self.film.next_arrival * (1 - 1e-12)

    def deposit(self) -> Record:
        tally, film, old = self.tally, self.film, self.tally.state
        random = generator(self.settings.seed, "impact", film.impacts)
        start, contact, direction = self._approach(old, random)
        structure = _with_atom(old.structure, self.type, self.model.masses[self.type - 1])
        x = np.vstack([old.x, start])
        reach = regions.RADIUS * structure.spacing + float(np.linalg.norm(start - contact))
        region = regions.near(self.model, structure, x, contact[None], reach)
        self.quencher.surface.use(region.structure, x[region.atoms])
        before = self.quencher.surface.evaluate(x[region.atoms])[0]  # the new atom is out of range
        landed, duration = self._collide(
            State(region.structure, x[region.atoms], before), direction, random
        )
        rest = self.quencher.ground(region.structure, landed)
        tally.enter(State(structure, region.pasted(x, rest.x), old.energy + rest.energy - before))
        film.impacts += 1
        self._schedule()
        measured = (
            film.impacts % max(1, self.sites // 16) == 0
        )  # they cost a pass over the whole film
        if measured:
            film.roughness = measures.roughness(structure, tally.state.x)
            film.buried_vacancies = measures.buried_vacancies(structure, tally.state.x)
        row = {
            "impact": film.impacts,
            "time": tally.time,
            "events": tally.events,
            "coverage": self.coverage,
        }
        row |= dict(zip("xyz", rest.x[-1], strict=True)) | {"md_time": duration}
        return Record(
            "impacts.csv",
            row
            | {
                name: getattr(film, name) if measured else math.nan
                for name in ("roughness", "buried_vacancies")
            },
        )

    def _approach(
        self, state: State, random: np.random.Generator
    ) -> tuple[ndarray, ndarray, ndarray]:
        """Where a straight flight first feels the film, where it would land, and its direction."""
        structure, cutoff = state.structure, self.model.cutoff
        polar, azimuth = math.radians(self.settings.angle), math.radians(self.settings.azimuth)
        direction = np.array(
            [
                math.sin(polar) * math.cos(azimuth),
                math.sin(polar) * math.sin(azimuth),
                -math.cos(polar),
            ]
        )
        point = structure.origin + random.random(2) @ structure.cell[:2]
        point[2] = state.x[:, 2].max() + 1.01 * cutoff
        if point[2] + structure.spacing > (top := structure.origin[2] + structure.cell[2, 2]):
            raise PyamdError(
                f"the film has reached the top of the box (z = {top:.4g}) at {self.coverage:.3g} "
                "monolayers. Give the script's box a larger zhi, and start from film.extxyz or "
                "anew"
            )
        start = None
        while point[2] > state.x[:, 2].min():
            distance = regions.distance_to(
                structure, state.x[state.x[:, 2] > point[2] - 2 * cutoff], point[None]
            ).min()
            if start is None and distance < cutoff + 0.2 * structure.spacing:
                start = point
            if start is not None and distance < structure.spacing:
                return start, point, direction
            point = point + 0.19 * structure.spacing * direction
        raise PyamdError(
            "an arriving atom missed the surface: deposition needs a slab that fills the cell"
        )

    def _collide(
        self, state: State, direction: ndarray, random: np.random.Generator
    ) -> tuple[ndarray, float]:
        settings, dynamics, structure = self.settings, self.dynamics, state.structure
        speed = math.sqrt(2 * settings.energy / (structure.masses[-1] * self.model.units.mvv2e))
        frame = dynamics.thermal_frame(structure, state.x, 2 * settings.temperature, random)
        frame.v[-1] = speed * direction
        stage = max(1, round(settings.damping / settings.timestep))
        # No friction acts until the atom has landed and struck.
        dynamics.start(state, frame, Bath(settings.temperature, 0.0))
        flight = 2 * self.model.cutoff / (speed * -direction[2] * settings.timestep)
        while (
            frame.step < flight
            and regions.distance_to(structure, frame.x[:-1], frame.x[-1:]).min()
            > 1.2 * structure.spacing
        ):
            frame = dynamics.frame(dynamics.run(50).step)[0]
        frame = dynamics.frame(dynamics.run(stage).step)[0]
        if (
            regions.distance_to(structure, frame.x[:-1], frame.x[-1:]).min()
            > 1.8 * structure.spacing
        ):
            raise PyamdError(
                "an arriving atom did not stick, and pyamd cannot remove atoms: lower --energy"
            )
        dynamics.start(state, frame, Bath(settings.temperature, settings.damping))
        cool = settings.temperature * (1.1 + 1.6 / math.sqrt(structure.mobile.sum()))
        for _ in range(50):
            frame = dynamics.frame(dynamics.run(stage).step)[0]
            if dynamics.temperatures(frame).mean() < cool:
                break
        self.tally.md_steps += frame.step
        duration = frame.step * settings.timestep
        if duration * (settings.flux or 0) * structure.mobile.sum() / 4 > 0.1:
            self.tally.warn(
                "flux_too_high",
                "Impacts would overlap at this --flux, but each is followed alone. Use plain MD, "
                "or a lower flux.",
            )
        return frame.x, duration

    def _schedule(self) -> None:
        wait = generator(self.settings.seed, "arrival", self.film.impacts).exponential()
        self.film.next_arrival = self.tally.time + wait / ((self.settings.flux or 0) * self.sites)

    def _checked_type(self, species: str) -> int:
        model, structure = self.model, self.model.structure
        if (
            list(structure.periodic) != [True, True, False]
            or structure.cell[2, :2].any()
            or not structure.anchored
        ):
            raise InputError(
                "deposition needs a slab that is periodic in x and y, open in z, and has frozen "
                "atoms"
            )
        if not model.plain_atoms or structure.charges.any():
            raise InputError(
                "deposition needs atom_style atomic: it cannot add charged or bonded atoms"
            )
        if self.settings.angle > 85:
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
    added = {
        "ids": old.ids[-1] + 1,
        "types": kind,
        "masses": mass,
        "charges": 0.0,
        "groups": 1,
        "mobile": True,
        "core": True,
    }
    arrays: dict[str, Any] = {
        name: np.append(getattr(old, name), value) for name, value in added.items()
    }
    return replace(old, **arrays)
