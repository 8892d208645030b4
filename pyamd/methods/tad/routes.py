"""Tells apart the saddles between the same two states, by where an escape crossed the ridge."""

from numpy import ndarray

from pyamd.catalogue.catalogue import Catalogue
from pyamd.catalogue.kinds import Kind
from pyamd.common.parameters import TAD
from pyamd.common.structure import Move
from pyamd.saddles.band_search import Saddle
from pyamd.saddles.paths import Path

MOST_TOPS = 24


def top(kind: Kind, move: Move, x: ndarray) -> Move:
    """How far the atoms that take part in the move have come at x."""
    state = kind.state
    atoms = move.main_part(state.structure.spacing).atoms
    return Move(atoms, state.structure.displacement(state.x, x)[atoms])


def on_first_image(kind: Kind, path: Path, move: Move, crossing: Move) -> list[Move]:
    """The crossing under each symmetry that turns the move into the path's first image."""
    spacing = kind.state.structure.spacing
    return [
        symmetry.forward(crossing)
        for symmetry in kind.symmetries
        if symmetry.forward(move).resembles(path.images[0], spacing)
    ]


def nearest(kind: Kind, path: Path, crossings: list[Move]) -> tuple[Path, bool]:
    """Also says whether it is so near that no search is needed."""

    def distance(route: Path) -> float:
        return min(known.distance_to(each) for known in route.tops for each in crossings)

    best = min(_siblings(kind, path), key=distance)
    return best, distance(best) < TAD.same_saddle * kind.state.structure.spacing or len(
        best.tops
    ) > MOST_TOPS


def over(catalogue: Catalogue, kind: Kind, path: Path, found: Saddle, kt: float) -> Path:
    """The path with the same ends and this saddle's barrier, which may be a new one."""
    for route in _siblings(kind, path):
        if abs(route.barrier - found.barrier) < 0.1 * kt:
            return route
    route = catalogue.add_path(kind, path.images[0])
    route.images, route.tops = path.images, [top(kind, path.images[0], found.x)]
    route.verify(found)
    return route


def _siblings(kind: Kind, path: Path) -> list[Path]:
    return [each for each in kind.paths if each.images[0] is path.images[0]]
