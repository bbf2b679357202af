"""Measure a surrogate against the full-order coupled solution."""

from collections.abc import Hashable, Sequence
from contextlib import suppress

import numpy as np

from ..core.errors import SolverError
from ..core.ranges import Array, Box
from ..core.ranks import Team
from ..model import direct, krylov
from ..model.accuracy import field_errors, field_keys, field_sizes, pooled
from ..model.network import Network
from ..model.state import State
from .crew import Crew
from .full_order import nodal_layout, residual
from .solver import Traces
from .wiring import Layout

_SINGULAR = (
    "The coupled problem is singular, or nearly so. The conditions must fix a unique solution: no "
    "free sliding or spinning, and no field that is known only up to a constant."
)


def check_regular(network: Network, point: Array) -> None:
    """Refuse an interface system that only rounding keeps from being singular."""
    if network.size == 0:
        return
    solve = direct.inverse(network, point)
    probe = np.random.default_rng(0).standard_normal(network.size)
    for _ in range(2):
        probe = solve(probe / np.linalg.norm(probe))
    if not np.linalg.norm(probe) < 1e11:
        raise SolverError(_SINGULAR)


def loosest_rtol(network: Network, box: Box, allowed: float) -> float:
    """The paper's GMRES tolerance of 1e-6, or one tight enough to add only ``allowed`` error."""
    truths = [direct.solve(network, point[None]) for point in box.cover(4, seed=8)]
    for rtol in (1e-6, 1e-7, 1e-8, 1e-9):
        options = {"ksp_rtol": rtol}
        errors: list[Array] = []
        with suppress(SolverError):
            for truth in truths:
                state = krylov.solve(network, network.assembler, truth.points[0], options, Team())
                errors += field_errors(state.coefficients, truth, by_patch=True).values()
            if np.max(errors) <= allowed:
                return rtol
    return 1e-10


class Validator:
    """Corrects the surrogate's interface values by DD-FEM, which the surrogate preconditions."""

    def __init__(self, crew: Crew, layout: Layout, vectors: Sequence[Array]) -> None:
        self._crew, self._layout, self._vectors = crew, layout, vectors
        self._nodal = nodal_layout(crew)

    def errors(self, point: Array, served: Network, richer: Network) -> dict[Hashable, Array]:
        """The errors of both networks: by field's name, and by field's name and patch."""
        states = [direct.solve(network, point[None]) for network in (served, richer)]
        traces = self._truth(states[1])
        answers: list[list[Array]] = [[] for _ in richer.groups]
        for (group, _), *both in zip(
            richer.fields, *(each.coefficients for each in states), strict=True
        ):
            answers[group].append(np.concatenate(both)[:, 0])
        jobs = [(self._crew.own(traces, index), each) for index, each in enumerate(answers)]
        squares = [each for part in self._crew.each("compare", jobs, point) for each in part]
        errors = {}
        for by_patch in (False, True):
            sizes = field_sizes(states[1], by_patch)
            distances = pooled(field_keys(richer, by_patch), squares)
            errors.update({key: distances[key] / sizes[key] for key in sizes})
        return errors

    def _truth(self, state: State) -> Traces:
        crew, nodal, point = self._crew, self._nodal, state.points[0]
        start = self._lifted(state.unknowns[0, :-1])
        if nodal.size == 0:
            return {}
        inverse = direct.inverse(state.network, point)
        # Each port is corrected relative to its own size, however small that is.
        norms = (
            np.array([np.linalg.norm(each) for each in nodal.split(start).values()]) / crew.units[0]
        )
        scale = nodal.spread(np.maximum(norms, 1e-6 * norms.max()) + 1e-150)

        def preconditioned(vector: Array) -> Array:
            pairs = zip(self._vectors, np.split(vector, np.cumsum(nodal.counts)[:-1]), strict=True)
            reduced = np.concatenate([basis.T @ part for basis, part in pairs])
            return (vector + self._lifted(inverse(reduced) - reduced)) / scale

        def apply(change: Array) -> Array:
            return -preconditioned(residual(crew, nodal, point, change * scale, with_data=False))

        first = preconditioned(residual(crew, nodal, point, start, with_data=True))
        if np.linalg.norm(first) > 1e-13:
            try:
                start += scale * krylov.gmres(apply, first, {"ksp_rtol": 1e-3})[0]
            except SolverError as error:
                raise SolverError(_SINGULAR) from error
        return nodal.split(start)

    def _lifted(self, unknowns: Array) -> Array:
        coordinates = self._layout.split(unknowns).items()
        return self._nodal.join({port: self._vectors[port] @ each for port, each in coordinates})
