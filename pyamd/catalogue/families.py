"""Environments whose first shells are alike share their templates.

On a rough surface or among many defects, few environments ever come twice. Once searches in a
family have stopped finding new moves, only a falling share of its new members are searched.
"""

import numpy as np
from numpy import ndarray

from pyamd.catalogue.catalogue import Catalogue
from pyamd.catalogue.templates import (
    Displacements,
    Environment,
    Family,
    Placement,
    Template,
    distinct_images,
)
from pyamd.common.parameters import CATALOGUE
from pyamd.common.structure import Structure, lengths
from pyamd.engine.surroundings import Surroundings

SAME_MOVE, TAKEN = 0.2, 0.65  # in bond lengths


class Families:
    def __init__(self, catalogue: Catalogue, structure: Structure, typical_energy: float) -> None:
        self.catalogue = catalogue
        self.spacing = spacing = catalogue.spacing
        self.typical_energy = typical_energy
        radii = CATALOGUE.first_shell * spacing, CATALOGUE.shape_tolerance * spacing
        self._shells = Surroundings(structure, np.zeros((0, 3)), *radii)
        self._known = 0

    def of(self, number: int) -> Family:
        environment, families = self.catalogue.environments[number], self.catalogue.families
        if environment.turn is None:
            for family in families[self._known :]:
                self._shells.add_shape(family.vectors, family.label)
            near = (
                lengths(environment.vectors)
                < (CATALOGUE.first_shell + CATALOGUE.shape_tolerance) * self.spacing
            )
            shell = environment.vectors[near], environment.label
            environment.family, environment.turn = self._shells.match(*shell)
            if environment.family == len(families):
                families.append(Family(*self._shells.shape(environment.family)))
            self._known = len(families)
        return families[environment.family]

    def admit(self, number: int, template: Template) -> list[int]:
        """A new template of that environment, unless one ends alike. Gives the environments that
        share it.
        """
        family, turn = self.of(number), self.catalogue.environments[number].turn
        assert turn is not None
        alike, near = SAME_MOVE * self.spacing, 0.3 * self.spacing
        if not len(template.end.points):
            return []
        placement = Placement(
            template, distinct_images(template.end, turn.T @ family.symmetries, alike, near)
        )
        points, vectors = _leading(template.end, turn.T[None])
        for place, other in enumerate(family.moves):
            their_points, their_vectors = _leading(other.template.end, other.images)
            same = (lengths(their_points[:, :, None] - points[0]) < near) & (
                lengths(their_vectors[:, :, None] - vectors[0]) < alike
            )
            if (np.any(same, 1).all(1) & np.any(same, 2).all(1)).any():
                lowest = min(other.template.lowest_barrier, template.lowest_barrier)
                if family.unsearched:  # whose bounds rest on the one that they have
                    other.template.lowest_barrier = lowest
                elif lowest < other.template.lowest_barrier:
                    family.moves[place] = placement
                return []
        lowest = min((each.template.lowest_barrier for each in family.moves), default=np.inf)
        if template.lowest_barrier < lowest + CATALOGUE.matters * self.typical_energy:
            family.fruitless = -1  # the search that is under way counts
        family.moves.append(placement)
        return family.unsearched

    def spares_search(self, number: int, ceiling: float) -> bool:
        """If not, the environment must be searched."""
        family, environment = self.of(number), self.catalogue.environments[number]
        if family.ceiling < ceiling - 0.25 * self.typical_energy:
            family.ceiling, family.fruitless = ceiling, 0
        if environment.shared_up_to >= family.ceiling:
            return True
        if family.fruitless < CATALOGUE.fruitless_members or family.skipped > family.fruitless:
            return False
        family.skipped += 1
        family.unsearched += [number] * (not environment.shared_up_to)
        environment.shared_up_to = family.ceiling
        return True

    def count_search(self, number: int) -> None:
        family = self.of(number)
        family.fruitless, family.skipped = family.fruitless + 1, 0

    def share_with(self, number: int) -> list[Placement]:
        """The family's moves that it has not been offered yet, and has room for."""
        family, environment = self.of(number), self.catalogue.environments[number]
        new = []
        for move in family.moves[environment.offered :]:
            images = move.images @ environment.turn
            fits = self._fits(move.template.end, images, environment)
            if fits.any() and move.template not in environment.templates:
                new.append(Placement(move.template, images[fits]))
        environment.offered = len(family.moves)
        environment.shared += new
        return new

    def _fits(self, end: Displacements, images: ndarray, environment: Environment) -> ndarray:
        """As far as it reaches, the atoms that move are there, and no other is where they go."""
        atoms, spacing = np.vstack([np.zeros(3), environment.vectors]), self.spacing
        starts, ends = end.points @ images, (end.points + end.vectors) @ images
        is_mover: ndarray = lengths(starts[:, :, None] - atoms) < 0.3 * spacing
        present = np.any(is_mover, 2) | (lengths(starts) > CATALOGUE.shape_radius * spacing)
        is_there = np.any(lengths(ends[:, :, None] - atoms) < TAKEN * spacing, 1)
        in_the_way = is_there & ~np.any(is_mover, 1)
        is_in_sight = lengths(ends) < CATALOGUE.shape_radius * spacing
        return np.asarray(np.all(present & is_in_sight, 1) & ~np.any(in_the_way, 1))


def _leading(move: Displacements, images: ndarray) -> tuple[ndarray, ndarray]:
    sizes = lengths(move.vectors[:12])
    count = (sizes > 0.4 * sizes[0]).sum()
    return move.points[:count] @ images, move.vectors[:count] @ images
