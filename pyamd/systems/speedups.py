"""Checks that a model's fixes have an energy, and adds each speed-up that leaves it as it is."""

import contextlib
from dataclasses import replace

import numpy as np

from pyamd.common.errors import InputError, PyamdError
from pyamd.engine import mpi, plugin
from pyamd.engine.model import Model
from pyamd.engine.surface import Surface
from pyamd.systems import limits, rules

_PAIRWISE = ("lj", "morse", "buck", "born", "table", "mie", "yukawa")


def checked(model: Model, fast: bool, memory: float) -> Model:
    if model.forces:
        with contextlib.closing(Surface(model, mpi.SELF)) as surface:
            _require_conservative(surface)
    if not (fast and model.effort.tries_faster_styles):
        return model
    eam = rules.EAM_STYLE.fullmatch(model.pair_style)
    styles = ([eam[1] + "/fast"] if eam else []) + [model.pair_style + "/opt"]
    if model.pair_style.startswith("hybrid"):
        words = next(
            (line.split() for line in model.recipe[::-1] if line.startswith("pair_style")), []
        )
        styles = [word + "/fast" for word in words if word in ("eam", "eam/alloy", "eam/fs")]
    if not limits.has_room_for_fast_eam(
        len(model.x), model.cutoff / model.structure.spacing, memory
    ):
        styles = [each for each in styles if not each.endswith("/fast")]
    candidates = (replace(model, faster_style=each) for each in styles if plugin.has_pair(each))
    model = next(filter(_agrees, candidates), model)
    skipping = replace(model, skip_frozen_pairs=True)
    pays = model.pair_style.startswith(_PAIRWISE) and not model.structure.mobile.all()
    return skipping if pays and _agrees(skipping) else model


def _agrees(model: Model) -> bool:
    assert model.reference
    strict = replace(model.reference, tolerance=1e-3 * model.reference.tolerance)
    try:
        with contextlib.closing(Surface(replace(model, reference=strict), mpi.SELF)) as surface:
            surface.compare_with_lammps()
    except PyamdError:
        return False
    return True


def _require_conservative(surface: Surface) -> None:
    model = surface.model
    assert model.reference
    x, step = model.reference.x, 1e-3 * (model.reference.x - model.x)
    work = 2 * float(np.vdot(surface.evaluate(x)[1], step))
    drop = surface.evaluate(x - step)[0] - surface.evaluate(x + step)[0]
    if abs(work - drop) > 1e-2 * abs(work):
        raise InputError(
            "the script's fixes apply forces that have no energy, so barriers are undefined"
        )
