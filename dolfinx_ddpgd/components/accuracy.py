"""Truncate the network of a layout, and judge it with no full-order solve of the device.

The steps are those of any build. Only the rich network's own error is found in another way: it is
the components' own, plus half of what the two highest degrees on the faces contribute. Symmetry can
silence every other degree, so it takes two to stand for all that were not trained. A component
that morphs loses its last modes along with them, which shows if the layout amplifies its error.
Its mesh is stretched in some shapes, so the jumps between its copies count too (see `seams`).
So does a slip wall that bends at a face (see `bends`).
"""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.model import direct
from dolfinx_ddpgd.model.network import Network, Truncation
from dolfinx_ddpgd.model.state import State
from dolfinx_ddpgd.model.surrogate import Surrogate
from dolfinx_ddpgd.offline.accuracy.condensation import condense
from dolfinx_ddpgd.offline.accuracy.noise_floors import Calibration
from dolfinx_ddpgd.offline.accuracy.report import RichErrors, report_of
from dolfinx_ddpgd.offline.accuracy.truncation import Cut, Ranking, truncate
from dolfinx_ddpgd.offline.budget import ErrorBudget, QueryBudget
from dolfinx_ddpgd.offline.solvers.singular import check_regular

from .bends import Bend
from .fitted_vectors import fitted_basis
from .interface import Interface
from .layout import Layout
from .placement import Placement
from .seams import seam_errors
from .trained import TrainedComponent

# The last digit of each term, over a provisional noise floor.
_ROUNDING = 1e-12
# An interpolant's modes below this share of its error stand for those that it lacks.
_UNSURE = 0.3


def layout_surrogate(
    placement: Placement, interface: Interface, layout: Layout, tol: float, bend: Bend | None
) -> Surrogate:
    """Serve the fewest face vectors and modes that are within ``tol`` of all of them."""
    network, ranges = layout.network, layout.box.ranges
    check_regular(network, layout.box.centre, interface.name)
    box, count = network.box(ranges), int(np.clip(80_000 // network.size, 3, 40))

    def points(seed: int) -> Array:
        # No random point of many parameters is near a uniform device, which users try first.
        uniform = box.from_unit(np.outer([0.0, 1.0], np.ones(len(ranges))))
        return np.vstack([box.sample(count, seed), box.zeros(0, seed), uniform])

    highest = min(face.degree for kind in placement.kinds for face in kind.faces)
    modes = tuple(_sure_modes(placement.kinds[own[0]]) for own in placement.members.values())
    modes += tuple(relay.local.modes for relay in network.groups[len(modes) :])
    lower = Truncation(interface.degrees <= highest - 2, modes).of(network)
    rich, coarse = (direct.solve(each, points(4)) for each in (network, lower))
    network = Calibration.of(rich).factors(network, _zeros(rich, coarse)).applied(network)
    rich = replace(rich, network=network)

    cut = _cut(placement, interface, rich, tol, lambda attempt: points(5 + attempt))
    seams = seam_errors(placement, rich) if any(kind.morphs for kind in placement.kinds) else {}
    unseen = max(kind.error for kind in placement.kinds) + (bend.error if bend else 0)
    errors = _rich_errors(rich, coarse, unseen, seams)
    dofs = sum(kind.dofs for kind in placement.kinds)
    report = report_of(tol, cut, errors, layout.outputs, dofs, {}, [str(bend)] if bend else [])
    room = tol - report.validation_error
    condensed = condense(cut.served.of(network), ranges, QueryBudget(room)) if room > 0 else None
    return Surrogate(ranges, layout.outputs, network, cut.served, condensed, layout.patches, report)


def _sure_modes(kind: TrainedComponent) -> int:
    """The number of a component's modes, less those of an interpolant that are near its error."""
    if not kind.morphs:
        return kind.model.local.modes
    return max(1, int(np.count_nonzero(kind.importance > _UNSURE * kind.error)))


def _rich_errors(rich: State, coarse: State, unseen: float, seams: dict[Any, float]) -> RichErrors:
    reference = rich.reference()
    tails = reference.errors(coarse.outputs, coarse.coefficients, strict=False)
    typical = {
        key: unseen + math.hypot(each.max() / 2, seams.get(key, 0)) for key, each in tails.items()
    }
    # An output can settle in the degree long before the flow does, yet share the flow's error.
    for output in range(rich.outputs.shape[1]):
        typical[output] = max(typical[output], typical["velocity"])
    floor_errors = _ROUNDING / rich.network.output_floors
    rounding = (floor_errors * reference.output_floors / reference.output_sizes).max(axis=0)
    return RichErrors(typical, floor_errors.tolist(), dict(enumerate(rounding)), unseen)


def _cut(
    placement: Placement,
    interface: Interface,
    rich: State,
    tol: float,
    judging: Callable[[int], Array],
) -> Cut:
    """Truncate the rich network, in the basis that is fitted to its solutions ``rich``."""
    velocities = rich.unknowns[:, :-1] * interface.units[:, 0] * (interface.degrees >= 0)
    faces = (interface.degrees == 0).sum() / placement.rotations.shape[1]
    velocities /= np.sqrt((velocities**2).sum(axis=1, keepdims=True) / faces + 1e-300)
    basis, is_fitted = fitted_basis(interface, velocities)
    ranking = _ranking(placement, interface, rich.network, velocities @ basis, is_fitted, tol)
    budget = ErrorBudget.for_tables(tol)
    if not is_fitted.any():
        return truncate(rich, ranking, budget, judging, strict=False)
    unknowns = np.hstack([rich.unknowns[:, :-1] @ basis, rich.unknowns[:, -1:]])
    fitted = State(rich.network.projected(basis), rich.points, rich.weights, unknowns, rich.outputs)
    cut = truncate(fitted, ranking, budget, judging, strict=False)
    vectors = sparse.csr_array(basis[:, np.flatnonzero(cut.served.kept)])
    kept = np.diff(vectors.indptr) > 0
    return replace(cut, served=Truncation(kept, cut.served.modes, vectors[np.flatnonzero(kept)]))


def _ranking(
    placement: Placement,
    interface: Interface,
    network: Network,
    shares: Array,
    is_fitted: Array,
    tol: float,
) -> Ranking:
    """An unknown's importance is its share of the velocity, pooled over that face of all copies.

    Importances are rounded to a few levels, since each level that is tried costs a solve. Those of
    fitted vectors are not: each is on so many faces that it takes a tenth of a query's time.
    """
    families = np.unique(interface.families, return_inverse=True)[1]
    squares = np.bincount(families, (shares**2).mean(axis=0))
    pooled = np.sqrt(squares / np.bincount(families))[families]
    levels = min(tol, 5e-3) * 2.0 ** np.arange(-6, 1)
    of_faces = np.where(interface.degrees < 2, np.inf, _rounded_up(pooled, levels))
    of_faces[is_fitted] = np.maximum(pooled, levels[0])[is_fitted]
    kinds = [placement.kinds[own[0]] for own in placement.members.values()]
    modes = [_rounded_up(kind.importance, tol * 10.0 ** np.arange(-2, 1)) for kind in kinds]
    relays = [np.full(1, np.inf)] * (len(network.groups) - len(kinds))
    return Ranking(of_faces, modes + relays)


def _rounded_up(values: Array, levels: Array) -> Array:
    return np.append(levels, np.inf)[np.searchsorted(levels, values)]


def _zeros(rich: State, coarse: State) -> Iterator[tuple[Array, set[Hashable]]]:
    """At each point, the outputs and fields that are only rounding, or tiny and all error."""
    ours, theirs = (each.reference().magnitudes() for each in (rich, coarse))
    vanishes = {}
    for key, (values, floors) in ours.items():
        uncertain = np.minimum(floors, 3 * abs(values - theirs[key][0]))
        vanishes[key] = abs(values) <= np.maximum(1e-7 * floors, uncertain)
    for index, point in enumerate(rich.points):
        yield point, {key for key, each in vanishes.items() if each[index]}
