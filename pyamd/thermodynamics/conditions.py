"""Brings a model to a run's temperature and pressure, and says what that gave."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pyamd.common.options import ConditionOptions, MdOptions, Settings, pick
from pyamd.common.parameters import THERMO
from pyamd.common.structure import Structure, lengths
from pyamd.engine.model import Model
from pyamd.theory.lattice import Box
from pyamd.thermodynamics import cell, formation


def conditioned(model: Model, settings: Settings, formation_seconds: float = 0.0) -> Model:
    """With no seconds, a vacancy's free energy is not looked for."""
    md, pressure = pick(MdOptions, settings), pick(ConditionOptions, settings).pressure
    if model.conditions and model.conditions.temperature == md.temperature:
        return model
    model = replace(model, conditions=None)
    target = model.barostat if pressure is None else np.full(3, pressure)
    if target is not None:
        model = cell.relaxed(model, md, target)
        is_wanted = formation_seconds and model.conditions and model.conditions.pressure is not None
        return formation.with_formation(model, md, formation_seconds) if is_wanted else model
    is_cheap = model.effort.samples_rates and len(model.x) <= THERMO.most_atoms
    is_bulk = not model.structure.anchored and Box.of(model.structure).endless(model.x).all()
    return cell.measured(model, md) if is_cheap and is_bulk and not model.forces else model


def results(model: Model, structure: Structure, temperature: float) -> dict[str, Any]:
    """For summary.json, in the user's frame."""
    found: dict[str, Any] = {}
    if abs(charge := float(structure.charges.sum())) > 1e-6 * np.abs(structure.charges).sum():
        found["net_charge"] = charge
    if structure.periodic.all():
        found["volume"] = float(np.linalg.det(structure.cell))
    if not (conditions := model.conditions) or conditions.temperature != temperature:
        return found
    found |= {"pressure": conditions.pressure}
    if conditions.is_relaxed:
        found["cell_edges"] = lengths(model.user.cell_of(model.structure)).tolist()
    if own := conditions.formation:
        kt = model.units.boltzmann * conditions.temperature
        found |= {
            "formation_free_energy": own.free_energy,
            "formation_free_energy_error": own.error,
            "equilibrium_concentration": math.exp(-own.free_energy / kt),
            "equilibrium_vacancies": own.count,
        }
    return found | (
        {"formation_note": conditions.formation_note} if conditions.formation_note else {}
    )
