"""Checks on viscosities, permeabilities and forces: positive, and alike where regions overlap."""

from collections.abc import Sequence
from functools import partial
from itertools import permutations, product
from typing import Any

import numpy as np
from scipy.optimize import minimize

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.core.mesh.cells import Cell
from dolfinx_ddpgd.core.parametric.affine import Affine
from dolfinx_ddpgd.core.parametric.ranges import Box, union
from dolfinx_ddpgd.core.parametric.weights import weigh
from dolfinx_ddpgd.discretisation.forms.point_values import point_values
from dolfinx_ddpgd.geometry.arrays import place
from dolfinx_ddpgd.physics.parameter import ranges_in
from dolfinx_ddpgd.physics.splitting import is_uniform

from .body import Body, Member

# As many as when a formula of parameters is tabulated, so that both find the same features.
_PROBES = 20_000
_MOST_ENTRIES = 10**7


def least_coefficients(body: Body, member: Member) -> dict[str, float]:
    """The least value, or eigenvalue, of each coefficient over the cells and all parameters.

    Raises:
        InputError: If one is not positive, or a matrix is not symmetric.
    """
    found = {}
    for name, value in member.positive.items():
        cells = member.cells[: 1 if is_uniform(value) else None]
        least = partial(_least, value, f"{name} of {member.physics.name}", body)
        found[name] = min(body.in_batches(cells, least))
    return found


def check_not_negative(body: Body, cells: Array, value: Any, what: str) -> None:
    """Refuse a scalar that is negative in any of some cells. All ranks must call."""
    cells = cells[: 1 if is_uniform(value) else None]
    body.in_batches(cells, partial(_least, value, what, body, may_be_zero=True))


def inner_points(cell: Cell) -> Array:
    """Reference points near each vertex and inside, none on a line of symmetry.

    So a coefficient that jumps between cells has this cell's value there, and no point lies on
    the very edge of a zone, where a sum of indicators is zero.
    """
    vertices = cell.vertices
    inside = np.random.default_rng(0).dirichlet(np.full(len(vertices), 2), len(vertices)) @ vertices
    return np.vstack([inside, vertices + 1e-3 * (inside - vertices)])


def _least(
    expression: Any, what: str, body: Body, cells: Array, may_be_zero: bool = False
) -> float:
    """The least eigenvalue of a coefficient: a sample of the parameters, then a local search."""
    mesh, box = body.whole_mesh, Box(ranges_in(expression))
    uniform, references = is_uniform(expression), inner_points(mesh.nodes.cell)
    references = references[: 1 if uniform else None]
    side = expression.ufl_shape[0] if expression.ufl_shape else 1
    values = point_values(expression, body.window(cells), cells, references)
    values = values.map(lambda each: each.reshape(-1, side, side))

    def least(units: Array) -> float:
        point = box.from_unit(units)
        matrices = values.at(box, point)
        skew = abs(matrices - matrices.swapaxes(1, 2)).max(axis=(1, 2))
        if (skew > 1e-10 * abs(matrices).max(axis=(1, 2))).any():
            raise InputError(f"The {what} must be a symmetric matrix.")
        lowest = _lowest(matrices)
        if lowest.min() < 0 or (lowest.min() == 0 and not may_be_zero):
            places = [box.describe(point)] if box.ranges else []
            if not uniform:
                index, node = divmod(int(lowest.argmin()), len(references))
                x = mesh.on(cells[[index]])
                places.append(f"x = {place(x.nodes.sample(x.points, references)[0, node])}")
            kind = "positive definite" if expression.ufl_shape else "positive"
            kind += " or zero" * may_be_zero
            raise InputError(
                f"The {what} is not {kind}: it reaches {lowest.min():.3g}"
                f"{' at ' * bool(places)}{', '.join(places)}. Narrow the range, or correct it."
            )
        return float(lowest.min())

    units = box.to_unit(np.vstack([box.cover(24, seed=0), _suspects(values, box)]))
    samples = [least(each) for each in units]
    if not box.ranges or min(samples) == 0:
        return min(samples)
    found = minimize(
        lambda each: least(each) / min(samples),
        units[np.argmin(samples)],
        bounds=[(0, 1)] * len(box.ranges),
        options={"maxfun": 40},
    )
    return min(samples) * min(1.0, found.fun)


def _suspects(values: Affine, box: Box) -> Array:
    """The parameter values at which a narrow dip is most likely, from a dense sample."""
    if not box.ranges:
        return np.empty((0, 0))
    terms = np.stack(list(values.terms.values()))
    if values.remainders:  # each value costs an evaluation on the mesh
        return box.sample(int(np.clip(_MOST_ENTRIES // terms[0].size, 100, 1000)), seed=1)
    # A few places stand for the mesh: those where each term is least or greatest, and some others.
    flat = terms.reshape(len(terms), terms.shape[1], -1)
    ratios = flat / (abs(flat).sum(axis=(0, 2), keepdims=True) + 1e-300)
    spread = np.linspace(0, terms.shape[1] - 1, 40).astype(int)
    places = np.union1d(spread, [ratios.argmin(axis=1), ratios.argmax(axis=1)])
    count = min(_PROBES, _MOST_ENTRIES // (len(places) * flat.shape[2]))
    points = np.vstack([box.sample(count, seed=1), box.zeros(0, seed=1)])
    matrices = np.tensordot(weigh(values.terms, box, points), terms[:, places], 1)
    return points[np.unique(_lowest(np.nan_to_num(matrices)).argmin(axis=0))]


def _lowest(matrices: Array) -> Array:
    """The least eigenvalue of each of a stack of symmetric matrices."""
    return np.linalg.eigvalsh(matrices)[..., 0] if matrices.shape[-1] > 1 else matrices[..., 0, 0]


def check_overlaps(bodies: Sequence[Body]) -> None:
    """Refuse flows of one family that give the cells they share different coefficients.

    Each would take its interface values from a different flow, and the mass would not balance.
    """
    for first, second in permutations(bodies, 2):
        if first.traits.flow and first.same_family(second):
            for ours, theirs in product(first.members, second.members):
                _compare(first, ours, second, theirs)


def _compare(first: Body, ours: Member, second: Body, theirs: Member) -> None:
    """Refuse two members whose coefficients differ in the cells that they share."""
    references = inner_points(first.whole_mesh.nodes.cell)
    own = first.whole_mesh.on(ours.cells)
    points = own.nodes.sample(own.points, references[:1])[:, 0]
    same_mesh = first.shares_mesh(second)
    others = (
        ours.cells if same_mesh else np.append(second.cells, -1)[second.locator.find(points)[0]]
    )
    shared = np.isin(others, theirs.cells)
    if not shared.any():
        return
    around = references[:1] if same_mesh else inner_points(second.whole_mesh.nodes.cell)
    given = ours.physics._coefficients(first.scope), theirs.physics._coefficients(second.scope)
    if unmatched := given[0].keys() ^ given[1].keys():
        raise _disagreement(ours, theirs, min(unmatched), place(points[shared][0]))
    windows = first.window(ours.cells[shared]), second.window(others[shared])
    for name in given[0]:
        a = point_values(given[0][name], windows[0], ours.cells[shared], references[:1])
        b = point_values(given[1][name], windows[1], others[shared], around)
        box = Box(union(a.ranges, b.ranges))
        for point in box.cover(8, seed=0):
            value, nearby = a.at(box, point)[:, 0], b.at(box, point)
            # On another mesh the value need only be like those in the cell that holds the point.
            gaps = abs(value - nearby.mean(axis=1)) - 2 * np.ptp(nearby, axis=1)
            sizes = abs(value).max(axis=None if name == "force" else 1, keepdims=True)
            wrong = (gaps > (1e-9 if same_mesh else 1e-3) * sizes).any(axis=1)
            if wrong.any():
                where = ", ".join([place(points[shared][wrong][0]), box.describe(point)])
                raise _disagreement(ours, theirs, name, where.rstrip(", "))


def _disagreement(ours: Member, theirs: Member, name: str, where: str) -> InputError:
    return InputError(
        f"{ours.physics.name} and {theirs.physics.name} overlap, but differ in their "
        f"{name} there, as at {where}. Give both the same function of x; "
        "or make the regions disjoint, and each keeps its own."
    )
