"""What akmc and saddle share: a catalogue that may come from an earlier run, and its table."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray

from pyamd.catalogue.catalogue import Catalogue
from pyamd.catalogue.guidance import Guidance
from pyamd.catalogue.service import CatalogueService
from pyamd.catalogue.templates import Template
from pyamd.common.errors import InputError
from pyamd.common.structure import element_name, lengths
from pyamd.engine import calculator, comparison, mpi
from pyamd.engine.model import Model
from pyamd.engine.surface import Surface
from pyamd.methods.base import Method, Progress
from pyamd.methods.history import History
from pyamd.states.quench import Quencher
from pyamd.thermodynamics import dipoles

SKIN = 1.2  # so that the lists last while an atom goes to a saddle, half a bond length away


@dataclass(frozen=True)
class EarlierRun:
    """The subject of a run that starts from another's catalogue."""

    folder: str
    catalogue: Catalogue
    model: Model


class LocalMethod(Method[Progress]):
    @functools.cached_property
    def surface(self) -> Surface:
        return self.open_surface(mpi.SELF, SKIN)

    def first_history(self) -> tuple[History, int]:
        """With the force calls that its state took."""
        quencher, catalogue = Quencher(self.surface), _first_catalogue(self.model, self.subject)
        state = mpi.on_root(lambda: quencher.ground(self.model.structure, self.model.x))
        history = replace(History.starting_in(state, self.model), catalogue=catalogue)
        return history, mpi.WORLD.bcast(self.surface.force_calls)

    def open_service(self, force_calls: int) -> CatalogueService:
        service = self.open_catalogue(self.history, self.surface, mpi.WORLD)
        service.pool.force_calls = force_calls
        return service


def _first_catalogue(model: Model, earlier: EarlierRun | None) -> Catalogue:
    if earlier is None:
        return Catalogue()
    catalogue = earlier.catalogue
    if earlier.model.fingerprint != model.fingerprint or not _has_same_calculator(earlier.model):
        raise InputError(
            f"--catalogue: the run in '{earlier.folder}' has another potential, or numbers its "
            "elements differently, so its events do not hold here"
        )
    if not _has_same_rates(model, earlier.model):
        catalogue.forget_rates()
    catalogue.forget_factors()
    catalogue.guidance, catalogue.searches = Guidance(), 0
    for template in catalogue.templates():
        template.taken, template.barrier_sum, template.log_prefactor_sum = 0, 0.0, 0.0
    return catalogue


def _has_same_rates(model: Model, earlier: Model) -> bool:
    """A calculator may also read the frame, the arrays and the info."""
    ours, theirs = model.structure, earlier.structure
    if len(ours) != len(theirs) or abs(ours.cell - theirs.cell).max() > 1e-6 * ours.spacing:
        return False
    if model.calculator and earlier.calculator:
        return model.calculator.atoms.is_same_as(earlier.calculator.atoms)
    return True


def _has_same_calculator(earlier: Model) -> bool:
    """It is handed the earlier run's atoms directly, so that none of that run's commands is run."""
    if not (earlier.calculator and earlier.reference):
        return not earlier.calculator
    served, user = calculator.served(), earlier.calculator.atoms
    if served.calculator is None:
        return False

    def evaluate(x: ndarray) -> tuple[float, ndarray]:
        energy, forces = served.answer(served.atoms(earlier, earlier.structure, x))
        return energy * earlier.units.typical_energy, user.inward(
            forces
        ) * earlier.units.typical_energy

    return comparison.difference_in_forces(earlier, earlier.reference, evaluate) is None


def _dipole_columns(model: Model, template: Template) -> dict[str, Any]:
    """With the direction of the hop that they belong to."""
    hop = np.full(3, np.nan) if template.dipole_hop is None else template.dipole_hop
    found, way = dipoles.columns(model, template.dipole), model.user.outward(hop / lengths(hop))
    return found and found | {f"direction_{e}": own for e, own in zip("xyz", way, strict=True)}


def template_rows(
    catalogue: Catalogue, model: Model, errors: ndarray | None = None
) -> list[dict[str, Any]]:
    """Barriers and prefactors are means over the hops; with no hop, the lowest barrier met."""
    return [
        {
            "path": each.number,
            "environment": number,
            "element": element_name(
                model.structure.elements, catalogue.environments[number].atom_type
            ),
            "barrier": each.barrier_sum / each.taken if each.taken else each.lowest_barrier,
            "lowest_barrier": each.lowest_barrier,
            "prefactor": math.exp(each.log_prefactor_sum / each.taken) if each.taken else math.nan,
            "images": len(each.images),
            "n_moved": len(each.end.points),
            "taken": each.taken,
            "factor": each.factor,
            "factor_error": math.nan if errors is None else errors[each.number],
            "sampled": len(each.measurements),
            "from_hot_md": int(each.from_hot_md),
            **_dipole_columns(model, each),
        }
        for each, number in sorted(
            ((t, k) for k, e in enumerate(catalogue.environments) for t in e.templates),
            key=lambda pair: pair[0].number,
        )
    ]
