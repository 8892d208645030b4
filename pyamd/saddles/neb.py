"""A nudged elastic band, relaxed on one rank."""

import numpy as np
from numpy import ndarray

from pyamd.common.structure import lengths
from pyamd.engine.surface import Surface


def straight(start: ndarray, end: ndarray, images: int) -> ndarray:
    return start + np.linspace(0, 1, images)[:, None, None] * (end - start)


def relax(surface: Surface, band: ndarray, tolerance: float, iterations: int = 150) -> ndarray:
    """FIRE on the inner images, with the upwind tangent of Henkelman and Jónsson (2000)."""
    spacing = surface.structure.spacing
    band = band.copy()
    surface.centre(band[len(band) // 2])
    stiffness = _typical_stiffness(surface, band[0])
    energies = surface.evaluate_many(band)[0]
    velocity = np.zeros_like(band[1:-1])
    step, mixing = 0.5, 0.2
    for _ in range(iterations):
        energies[1:-1], forces = surface.evaluate_many(band[1:-1])
        links = np.diff(band, axis=0)
        sizes = np.sqrt((links**2).sum((1, 2)))
        for k, force in enumerate(forces, start=1):
            along = tangent(links, energies, k)
            force += (0.1 * stiffness * (sizes[k] - sizes[k - 1]) - np.vdot(force, along)) * along
        if np.sqrt((forces**2).sum((1, 2))).max() < tolerance:
            break
        if np.vdot(forces, velocity) >= 0:
            velocity += mixing * (
                forces * np.linalg.norm(velocity) / np.linalg.norm(forces) - velocity
            )
            step, mixing = min(1.1 * step, 0.9), 0.97 * mixing
        else:
            velocity[:], step, mixing = 0, 0.6 * step, 0.2
        velocity += step * forces / stiffness
        velocity *= min(1.0, 0.05 * spacing / (step * lengths(velocity).max()))
        band[1:-1] += step * velocity
    return band


def tangent(links: ndarray, energies: ndarray, k: int) -> ndarray:
    rises = energies[k + 1] - energies[k], energies[k - 1] - energies[k]
    if rises[0] * rises[1] < 0:
        along = links[k] if rises[0] > 0 else links[k - 1]
    else:
        less, more = sorted(abs(rise) + 1e-12 for rise in rises)
        along = (
            more * links[k] + less * links[k - 1]
            if rises[0] > rises[1]
            else less * links[k] + more * links[k - 1]
        )
    return along / np.linalg.norm(along)


def _typical_stiffness(surface: Surface, x: ndarray) -> float:
    structure = surface.structure
    shake = np.random.default_rng(0).normal(0, surface.difference_step(1e-3), x.shape)
    shake *= structure.free
    response = np.subtract(*surface.evaluate_many([x + shake, x])[1])
    return float(np.linalg.norm(response) / np.linalg.norm(shake))
