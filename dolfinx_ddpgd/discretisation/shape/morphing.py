"""The displacement of every node, as an affine sum, from the moves that a user gave."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import AccuracyWarning, InputError
from dolfinx_ddpgd.core.parametric.affine import Affine
from dolfinx_ddpgd.core.parametric.ranges import Box
from dolfinx_ddpgd.core.parametric.separation import separated
from dolfinx_ddpgd.core.parametric.weights import weigh
from dolfinx_ddpgd.core.runtime.ranks import Ranks
from dolfinx_ddpgd.discretisation.forms.point_values import point_values
from dolfinx_ddpgd.discretisation.regions.body import Body, Seam
from dolfinx_ddpgd.geometry import Move
from dolfinx_ddpgd.geometry.topology import first_linked
from dolfinx_ddpgd.physics.equations import Equations

from .extension import extended
from .folds import check_agreement, check_cells
from .guides import Guides, guides_of
from .periodicity import pooled, stretches
from .search import extremes
from .strains import Strains

_ALIKE = "Move what touches one face just as what touches the other."


def check_one_shape(physics: Sequence[Equations]) -> None:
    """Refuse regions of which some move and others do not, or move otherwise."""
    geometries = [each.region.geometry for each in physics]
    if any(each._moves is not geometries[0]._moves for each in geometries):
        raise InputError(
            "The regions of a problem whose shape moves must all come from one call of morph. "
            "Write geometry = geometry.morph(...) first, and take every region from that; meshes "
            "that overlap cannot move."
        )


def displacements_of(
    bodies: Sequence[Body], walls: Sequence[Array], faces: Mapping[str, Array], ranks: Ranks
) -> Affine:
    """How far each node of the mesh moves: an affine sum of shape (nodes, dim). All must call.

    Args:
        bodies: All bodies. Cells that belong to none are left behind.
        walls: Sets of facets that keep their shape, unless a move lists them.
        faces: The facets of each face of a component, by what messages call it. No parameter may
            move their nodes, even along the face.
        ranks: All ranks.
    """
    body, cells = bodies[0], np.unique(np.concatenate([each.cells for each in bodies]))
    moves = [_given(body, cells, move) for move in body.geometry._moves or ()]
    total = Affine.of(np.zeros(body.whole_mesh.points.shape))
    is_set = np.zeros(len(body.whole_mesh.points), dtype=bool)
    for nodes, own in moves:
        total += own.map(partial(np.multiply, (nodes & ~is_set)[:, None]))
        is_set |= nodes

    def solved() -> tuple[Array, str | None]:
        return _extended(bodies, cells, walls, faces if total.ranges else {}, moves, total)

    terms, warning = ranks.on_root(solved)
    if warning:
        warnings.warn(warning, AccuracyWarning, stacklevel=6)
    return _summed(total, terms)


def _given(body: Body, cells: Array, move: Move) -> tuple[Array, Affine]:
    """A mask of the nodes that a move lists, and their displacements among zeros."""
    mesh = body.whole_mesh
    if move.facets is None:
        listed = mesh.nodes.cells[cells]
    else:
        sides = body.sides(move.facets, cells)
        listed, cells = mesh.nodes.on_sides(sides), np.unique(sides[:, 0])
    if len(cells) == 0:
        raise InputError(f"The morph has {move.name}, which is in no region of the problem.")
    nodes = np.bincount(listed.ravel(), minlength=mesh.nodes.count) > 0
    target = body.scope.value(move.function, move.name, (mesh.dim,))
    values = point_values(target - body.scope.x, body.window(cells), cells, mesh.nodes.reference)

    def at_nodes(by_cell: Array) -> Array:
        result = np.zeros(mesh.points.shape)
        result[mesh.nodes.cells[cells]] = by_cell
        return np.where(nodes[:, None], result, 0).ravel()

    flat = separated(values.map(at_nodes), np.zeros(mesh.points.size, dtype=int), 1e-10)
    if not all(np.isfinite(each).all() for each in flat.terms.values()):
        raise InputError(f"Some nodes get no finite position from {move.name}. Check its formula.")
    return nodes, flat.map(lambda each: each.reshape(mesh.points.shape))


def _extended(
    bodies: Sequence[Body],
    cells: Array,
    walls: Sequence[Array],
    faces: Mapping[str, Array],
    moves: list[Any],
    total: Affine,
) -> tuple[Array, str | None]:
    """The terms of the displacement of all nodes, and a warning of poor cells if there is one."""
    body, seams = bodies[0], [seam for each in bodies for seam in each.seams]
    used, terms = body.whole_mesh.nodes.on(cells)[1], np.array(list(total.terms.values()))
    strains, box = Strains(body.whole_mesh.on(cells)), Box(total.ranges)
    listed = [move.facets for move in body.geometry._moves or () if move.facets is not None]
    stays = _nodes_of_faces(body, cells, faces, moves)
    if listed:
        guides = guides_of(body, cells, walls, np.concatenate(listed))
        is_set = np.any([nodes for nodes, _ in moves], axis=0)
        _check_meetings(body, moves, total, guides)
        held = np.where((is_set | stays)[:, None, None], np.eye(body.geometry.dim), guides.held)
        trials = weigh(total.terms, box, extremes(box, 32))
        pairs = np.vstack([np.empty((0, 2), dtype=int), *(each.nodes for each in seams)])
        roots, base = first_linked(pairs, len(held)), stretches(body.whole_mesh, seams, held, terms)
        shared, rest = pooled(held, terms - base, roots)
        misses = np.einsum("nij,knj->kni", held, base + rest - terms)
        fault = "Periodic faces must move alike, but a node and its twin would differ"
        _check_zero(body, _summed(total, 2 * misses), np.isin(roots, roots[pairs]), fault, _ALIKE)
        twins = np.searchsorted(used, roots[used])
        terms[:, used] = extended(
            strains, shared[used], rest[:, used], base[:, used], twins, trials
        )
    terms[:, stays] = 0  # a formula leaves its rounding there
    _check_periods(body, seams, _summed(total, terms))
    return terms, check_cells(strains, _summed(total, terms[:, used]))


def _summed(like: Affine, terms: Array) -> Affine:
    return Affine(dict(zip(like.terms, terms, strict=True)))


def _nodes_of_faces(
    body: Body, cells: Array, faces: Mapping[str, Array], moves: list[tuple[Array, Affine]]
) -> Array:
    """A mask of the nodes on some faces of a component. Refuses a move that shifts any."""
    nodes = body.whole_mesh.nodes
    stays = np.zeros(nodes.count, dtype=bool)
    for name, facets in faces.items():
        own = np.isin(np.arange(nodes.count), nodes.on_sides(body.sides(facets, cells)))
        for move, (listed, shifts) in zip(body.geometry._moves or (), moves, strict=True):
            _check_zero(
                body,
                shifts,
                own & listed,
                f"The faces of a component must stay, but {move.name} shifts {name}",
                "Let the move fade to nothing at the faces, along them too.",
            )
        stays |= own
    return stays


def _check_zero(body: Body, gaps: Affine, nodes: Array, fault: str, cure: str) -> None:
    """Refuse displacements that do not vanish at the nodes of a mask, beside their cells' size."""
    if nodes.any():
        mesh = body.whole_mesh
        corners, sizes = mesh.points[mesh.nodes.cells], np.zeros(mesh.nodes.count)
        sizes[mesh.nodes.cells] = np.ptp(corners, axis=1).max(axis=1, keepdims=True)
        check_agreement(gaps.map(lambda v: v[nodes]), mesh.points[nodes], sizes[nodes], fault, cure)


def _check_periods(body: Body, seams: list[Seam], displacements: Affine) -> None:
    """Refuse displacements after which periodic faces differ by more than a shift."""

    def gaps(first: Array, second: Array, term: Array) -> Array:
        jumps, result = term[second] - term[first], np.zeros(term.shape)
        result[second] = jumps - np.median(jumps, axis=0)
        return result

    for seam in seams:
        nodes = np.isin(np.arange(body.whole_mesh.nodes.count), seam.nodes[:, 1])
        fault = f"{seam.name} must move alike, but differ"
        _check_zero(body, displacements.map(partial(gaps, *seam.nodes.T)), nodes, fault, _ALIKE)


def _check_meetings(
    body: Body, moves: list[tuple[Array, Affine]], total: Affine, guides: Guides
) -> None:
    """Refuse moves that disagree with each other, or with a wall that keeps its shape."""
    named = [move.name for move in body.geometry._moves or ()]
    for (a, (ours, first)), (b, (theirs, second)) in combinations(
        zip(named, moves, strict=True), 2
    ):
        fault, cure = f"Where they meet, {a} and {b} differ", "Make the two functions agree there."
        _check_zero(body, first + second.map(np.negative), ours & theirs, fault, cure)
    leaving = total.map(lambda each: np.einsum("nij,nj->ni", guides.across, each))
    for name, (nodes, _) in zip(named, moves, strict=True):
        _check_zero(
            body,
            leaving,
            nodes & guides.across.any(axis=(1, 2)),
            f"A boundary or interface that the morph does not list keeps its shape, but {name} "
            "pulls a node off it",
            "List that one too, or give one function for the whole mesh.",
        )
