"""The planes that bound a state, for TST."""

import numpy as np

from pyamd.catalogue.catalogue import Catalogue
from pyamd.catalogue.kinds import Kind
from pyamd.catalogue.service import CatalogueService
from pyamd.common.errors import InputError
from pyamd.common.parameters import TST
from pyamd.common.structure import Move, State, lengths
from pyamd.methods.tst.dividing_surface import Face, face_of
from pyamd.saddles.band_search import NoSaddle, Saddle
from pyamd.saddles.paths import Path
from pyamd.saddles.pushes import sphere
from pyamd.states import regions
from pyamd.states.quench import Quencher


def faces_around_atom(
    service: CatalogueService, kind: Kind, atom_id: int, kt: float, shift: float
) -> list[Face]:
    """Planes through the saddles, across the lines from the atom's site to its neighbours."""
    state, structure, quencher = kind.state, kind.state.structure, service.band.quencher
    if atom_id not in structure.ids:
        raise InputError(f"--atom: there is no atom with the id {atom_id}")
    atom = int(np.searchsorted(structure.ids, atom_id))
    if not structure.mobile[atom]:
        raise InputError(f"--atom: atom {atom_id} is frozen")
    hops, faces, failures = _trial_hops(quencher, state, atom), [], []
    hops += _other_hops_into_vacancy(quencher, state, hops)
    keep_symmetries(kind, hops)
    for move in hops:
        if kind.find_path(move):
            continue
        if isinstance(saddle := service.saddle(state, move), NoSaddle):
            failures.append(saddle)
            continue
        known = len(kind.paths)
        path = service.catalogue.add_saddle(kind, move, saddle)
        if len(kind.paths) > known and _moves_only(path.images[0], move.atoms[0], state):
            normals = np.zeros((len(path.images), *state.x.shape))
            for normal, image in zip(normals, path.images, strict=True):
                normal[image.atoms[0]] = image.vectors[0] / lengths(image.vectors[0])
            faces.append(face_of(state, path, normals, saddle, shift))
    if not faces:
        raise InputError(
            f"--atom: atom {atom_id} has nowhere to go on its own. For a concerted move, use "
            "--saddle"
        )
    lowest = min(face.path.barrier for face in faces)
    for missed in failures:
        if not missed.highest > lowest + TST.minor * kt:
            service.band.warn(
                "saddle_not_found",
                "A neighbouring site has no plane of its own, as its saddle was not found "
                f"({missed}).",
            )
    return [
        face
        for face in faces
        if face.path.barrier
        < lowest + kt * (TST.negligible if _is_hop(face.path, kt) else TST.minor)
    ]


def _is_hop(path: Path, kt: float) -> bool:
    """Pushes also find ways over the top of an atom, and out into the vacuum."""
    return path.prefactor > 0 and path.barrier - path.energy_change > 0.01 * kt


def keep_symmetries(kind: Kind, hops: list[Move]) -> None:
    """Only those that turn the atoms that hop into one another."""
    movers = sorted({int(hop.atoms[0]) for hop in hops})
    kind.symmetries = [each for each in kind.symmetries if sorted(each.partner[movers]) == movers]


def face_through_saddle(catalogue: Catalogue, kind: Kind, saddle: Saddle, shift: float) -> Face:
    """The mass-weighted plane through the saddle, and its images under the state's symmetry."""
    state = kind.state
    move = Move.between(state, saddle.end)
    path = catalogue.add_saddle(kind, move, saddle)
    crossing = Move(np.arange(len(state.x)), saddle.spectrum.crossing)
    images = [
        symmetry.forward(crossing) if symmetry else crossing
        for _, symmetry in kind.images_of(path.images[0])
    ]
    return face_of(
        state, path, np.array([image.applied_to(0 * state.x) for image in images]), saddle, shift
    )


def _trial_hops(quencher: Quencher, state: State, atom: int) -> list[Move]:
    """Pushes the atom in all directions. Gives the moves in which it alone hops, shortest first."""
    structure, moves = state.structure, []
    directions = sphere(60)
    others = np.delete(state.x, atom, axis=0)
    nearest = regions.distance_to(structure, others, state.x[[atom]]).min()
    for push in np.vstack([0.5 * directions, 0.85 * directions]) * structure.spacing:
        x = state.x.copy()
        x[atom] += push * structure.free[atom]
        if regions.distance_to(structure, others, x[[atom]]).min() > 0.65 * nearest:
            end = quencher.quench(structure, x, state)
            if end and not quencher.definition.same(state, end):
                moves.append(Move.between(state, end.x))
    return sorted(
        (move for move in moves if _moves_only(move, atom, state)),
        key=lambda move: round(float(lengths(move.vectors[0])), 3),
    )


def _other_hops_into_vacancy(quencher: Quencher, state: State, hops: list[Move]) -> list[Move]:
    """Where an atom can go to one site alone, and its neighbours there can do the same."""
    structure, found = state.structure, []
    ways = np.array([hop.vectors[0] for hop in hops])
    if not hops or lengths(ways - ways[0]).max() > 0.3 * structure.spacing:
        return []
    to_site = structure.shortest(state.x[hops[0].atoms[0]] + ways[0] - state.x)
    for atom in np.flatnonzero(structure.mobile & (lengths(to_site) < 1.2 * lengths(ways[0]))):
        x = Move(np.array([atom]), (to_site * structure.free)[[atom]]).applied_to(state.x)
        end = quencher.quench(structure, x, state)
        if end and not quencher.definition.same(state, end):
            move = Move.between(state, end.x)
            found += [move] if _moves_only(move, int(atom), state) else []
    return found if len(found) > 2 else []


def _moves_only(move: Move, atom: int, state: State) -> bool:
    return move.main_part(state.structure.spacing).atoms.tolist() == [atom]
