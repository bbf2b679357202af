"""The answer to one query, from a surrogate or from a full-order solve."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError, listing, unknown_name

from .nodal_values import NodalValues, SelectedValues
from .patches import Patch, Placed
from .summary import Summary
from .walls import WallStress

# How far outside a cell, relative to its size, a point may be and still count as on its face.
_SLACK = 1e-6


class Solution(Summary):
    """The outputs and fields at one parameter value, from `Model.solve` or `Problem.solve`.

    The outputs are there at once. Fields are reconstructed only when they are asked for.

    Attributes:
        parameters: The parameter values of the query.
        outputs: The value of each output.
        iterations: The number of Krylov iterations on the interface system; 0 for other solvers.
        gradients: If requested, output → parameter → derivative; otherwise None.
        error_estimate: If requested, the estimated relative error of each field, in L2, and of
            each output; otherwise None. It is an estimate, not a bound.

    Example:
        Poiseuille flow, with u = drop × y (1 − y) / 2 and p = drop × (1 − x).

        >>> from mpi4py import MPI
        >>> import dolfinx
        >>> import dolfinx_ddpgd as dd
        >>> square = dd.Geometry(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4))
        >>> inlet, outlet = (lambda x: x[0] < 1e-9), (lambda x: x[0] > 1 - 1e-9)
        >>> bcs = {inlet: dd.Pressure(dd.Parameter("drop", 1, 10)), outlet: dd.Pressure(0)}
        >>> flow = dd.Stokes(square, viscosity=1, bcs=bcs, default=dd.NoSlip())
        >>> problem = dd.Problem(flow, outputs={"rate": dd.Flux(outlet)}, comm=MPI.COMM_SELF)
        >>> solution = problem.solve({"drop": 6})
        >>> round(solution.outputs["rate"], 4)
        0.5
        >>> print(solution.probe([0.5, 0.5])["velocity"][0].round(4))
        0.75
        >>> solution.errors({"pressure": lambda x: 6 * (1 - x[0])})["pressure"] < 1e-8
        True
    """

    def __init__(
        self,
        parameters: dict[str, float],
        outputs: dict[str, float],
        iterations: int,
        patches: Sequence[Patch],
        values: Callable[[], NodalValues],
        interface: Callable[[], Array],
        stresses: Callable[[], list[WallStress]] = list,
    ) -> None:
        self.parameters, self.outputs, self.iterations = parameters, outputs, iterations
        self.gradients: dict[str, dict[str, float]] | None = None
        self.error_estimate: dict[str, float] | None = None
        self._unmoved, self._make_values, self._interface = patches, values, interface
        self._make_stresses = stresses
        self._views: dict[tuple[int, ...], Solution] = {}

    @property
    def interface(self) -> Array:
        """The unknowns of the interface system, in the scaled bases that it was solved in."""
        return self._interface()

    @cached_property
    def fields(self) -> dict[str, Array]:
        """Each field at its nodes: of shape (nodes,), or (nodes, components) for a vector."""
        values = self._make_values()
        found: dict[str, list[Array]] = {}
        for index, patch in enumerate(self._unmoved):
            for name in patch.spaces:
                found.setdefault(name, []).append(values.whole(index, name))
        return {
            name: _squeezed(np.concatenate(parts) if len(parts) > 1 else parts[0])
            for name, parts in found.items()
        }

    def points(self, field: str) -> Array:
        """The coordinates of the nodes of one of `fields`, of shape (nodes, dim)."""
        placed = self._where(field)._placed
        return np.concatenate([each.mesh.positions(each.nodes[field]) for each in placed])

    def probe(self, points: ArrayLike) -> dict[str, Array]:
        """Each field at one point or at rows of points, without building whole fields.

        A field is NaN where only others exist, as is the velocity in a solid that a species enters.

        Raises:
            InputError: If a point is outside the domains of all fields.
        """
        rows, inside = self._checked(points), []
        found: dict[str, Array] = {}
        for view, names in self._domains(self._names).items():
            values, is_inside = view._probe(names, rows, _SLACK)
            found |= values
            inside.append(is_inside)
        _check_inside(rows, np.any(inside, axis=0))
        return {name: found[name][0] if np.ndim(points) == 1 else found[name] for name in found}

    def line(self, start: ArrayLike, end: ArrayLike, count: int = 100) -> dict[str, Array]:
        """Each field at evenly spaced points, with their ``"points"`` and ``"distance"``."""
        if not isinstance(count, int | np.integer) or count < 2:
            raise InputError(f"A line needs a whole number of points, at least 2, not {count!r}.")
        points = np.linspace(self._checked(start)[0], self._checked(end)[0], count)
        distance = np.linalg.norm(points - points[0], axis=1)
        return {"points": points, "distance": distance, **self.probe(points)}

    def wall_shear(self, output: str) -> dict[str, Array]:
        """The shear stress on the wall of a `WallShear` output, without any factor of that output.

        Gives the quadrature ``"points"`` of the wall's faces, and the ``"stress"`` that the fluid
        exerts at each, both of shape (points, dim). It needs no spatial bases.
        """
        stresses = {each.output.name: each for each in self._stresses}
        if output not in stresses:
            raise unknown_name("WallShear output", output, stresses)
        wall, values = stresses[output].output, stresses[output].values
        points = np.empty(values.shape)
        for index, placed in enumerate(self._placed):
            own, nodes = wall.sides[:, 0] == index, placed.mesh.nodes
            cells, facets = wall.sides[own, 1:].T
            shapes = [nodes.basis.values(x) for x in nodes.cell.facet_quadrature(wall.degree)[0]]
            points[own] = np.array(shapes)[facets] @ placed.mesh.points[nodes.cells[cells]]
        return {"points": points.reshape(-1, wall.dim), "stress": values.reshape(-1, wall.dim)}

    def errors(
        self,
        reference: "Solution | Mapping[str, Callable[[Array], Any]]",
        *,
        components: bool = False,
    ) -> dict[str, float]:
        """The relative L2 error of each field over its own domain, by quadrature.

        Args:
            reference: Another solution, on any mesh of the same domain; or for each field a
                function of ``x`` of shape (dim, n), as for interpolation in DOLFINx.
            components: Report a vector's components apart, as ``"velocity_x"`` and so on.
        """
        names = self._names if isinstance(reference, Solution) else list(reference)
        sums: dict[str, Array] = {}
        for view, own in self._domains(names).items():
            sums |= view._squares(own, reference)
        errors = {}
        for name, (error, norm) in sums.items():
            if components and len(error) > 1:
                axes = "xyz" if len(error) <= 3 else range(len(error))
                pairs = zip(axes, error, norm, strict=False)
                errors.update({f"{name}_{axis}": _ratio(*pair) for axis, *pair in pairs})
            else:
                errors[name] = _ratio(error.sum(), norm.sum())
        return errors

    def _summary(self) -> tuple[str, dict[str, dict[str, str]]]:
        tables = {"Parameters": self.parameters, "Outputs": self.outputs}
        tables["Estimated relative errors"] = self.error_estimate or {}
        return "Solution", {
            title: {name: f"{value:.6g}" for name, value in table.items()}
            for title, table in tables.items()
        }

    @cached_property
    def _stresses(self) -> list[WallStress]:
        """The shear stress on the wall of each output that is a norm of it."""
        return self._make_stresses()

    @cached_property
    def _patches(self) -> list[Patch]:
        """The patches in the shape that they have for this solution."""
        point = np.array(list(self.parameters.values()))
        return [patch.at(point) for patch in self._unmoved]

    @property
    def _placed(self) -> list[Placed]:
        if any(patch.mesh is None for patch in self._patches):
            raise InputError("A model from plain matrices has no mesh. Use Solution.fields.")
        return [patch.placed for patch in self._patches]

    @property
    def _names(self) -> list[str]:
        """The names of the fields. Each may exist on only some of the patches."""
        return list(dict.fromkeys(name for each in self._placed for name in each.nodes))

    def _where(self, field: str) -> "Solution":
        """A view of this solution on only the patches that have a field. Those never overlap."""
        if field not in self._names:
            raise unknown_name("field", field, self._names)
        kept = tuple(index for index, patch in enumerate(self._unmoved) if field in patch.spaces)
        if len(kept) == len(self._unmoved):
            return self
        if kept not in self._views:
            # The view does not refer to this solution, so that both are freed at once.
            values, stresses = self._make_values, self._make_stresses
            self._views[kept] = view = Solution(
                self.parameters,
                self.outputs,
                self.iterations,
                [self._unmoved[index] for index in kept],
                lambda: SelectedValues(values(), kept),
                self._interface,
                lambda: [own for each in stresses() if (own := each.on(kept))],
            )
            view._patches = [self._patches[index] for index in kept]
        return self._views[kept]

    def _domains(self, names: Sequence[str]) -> dict["Solution", list[str]]:
        """Some fields, grouped by the view of the patches that have them."""
        groups: dict[Solution, list[str]] = {}
        for name in names:
            groups.setdefault(self._where(name), []).append(name)
        return groups

    def _squares(
        self, names: list[str], reference: "Solution | Mapping[str, Callable[[Array], Any]]"
    ) -> dict[str, Array]:
        """For fields that all patches have: ∫ error² and ∫ reference², by component."""
        sums: dict[str, Array] = {}
        for index, placed in enumerate(self._placed):
            degree = max(nodes.basis.degree for nodes in placed.nodes.values())
            references, weights = placed.mesh.quadrature(2 * degree + 2)
            points = placed.mesh.nodes.sample(placed.mesh.points, references)
            points = points.reshape(-1, placed.mesh.dim)
            if not isinstance(reference, Solution):
                truth = {name: np.transpose(reference[name](points.T)) for name in names}
            else:
                truth = {}
                for other, own in reference._domains(names).items():
                    if other._has_mesh_of(self):
                        truth |= {name: other._sample(index, name, references) for name in own}
                    else:
                        # Meshes of one curved wall differ.
                        values, is_inside = other._probe(own, points, slack=0.3)
                        _check_inside(points, is_inside)
                        truth |= values
            for name in names:
                ours = self._sample(index, name, references).reshape(len(points), -1)
                theirs = np.reshape(truth[name], ours.shape)
                squares = weights.ravel() @ np.stack([(ours - theirs) ** 2, theirs**2])
                sums[name] = sums.get(name, 0.0) + squares
        return sums

    def _has_mesh_of(self, other: "Solution") -> bool:
        return len(self._placed) == len(other._placed) and all(
            np.array_equal(ours.mesh.points, theirs.mesh.points)
            and np.array_equal(ours.mesh.nodes.cells, theirs.mesh.nodes.cells)
            for ours, theirs in zip(self._placed, other._placed, strict=True)
        )

    def _sample(self, patch: int, name: str, references: Array) -> Array:
        """A field at the same reference points in every cell: (cells, points, components)."""
        values = self._make_values().whole(patch, name)
        return self._placed[patch].nodes[name].sample(values, references)

    def _checked(self, points: ArrayLike) -> Array:
        dim = self._placed[0].mesh.dim
        try:
            rows = np.atleast_2d(np.asarray(points, dtype=float))
        except (TypeError, ValueError):
            rows = np.empty((0, 0))
        if rows.ndim == 2 and rows.shape[1] == 3 and not rows[:, dim:].any():
            rows = rows[:, :dim]  # DOLFINx pads 2D points with zeros
        if rows.shape[1:] != (dim,) or not np.isfinite(rows).all():
            raise InputError(f"Give a point as {dim} finite numbers, and many as rows of them.")
        return rows

    def _probe(
        self, names: list[str], points: Array, slack: float
    ) -> tuple[dict[str, Array], Array]:
        """Fields that all patches have, with NaN outside them; and which points are inside."""
        values, spaces = self._make_values(), self._patches[0].spaces
        found = {name: np.full((len(points), spaces[name].components), np.nan) for name in names}
        lost = np.arange(len(points))
        for allowed in sorted({_SLACK, slack}):
            for index, placed in enumerate(self._placed):
                cells, references = placed.locator.find(points[lost], allowed)
                hit = cells >= 0
                for name, result in found.items():
                    matrix = placed.nodes[name].interpolation(cells[hit], references[hit])
                    nodes = np.unique(matrix.indices)
                    result[lost[hit]] = matrix[:, nodes] @ values.at(index, name, nodes)
                lost = lost[~hit]
        is_inside = np.ones(len(points), dtype=bool)
        is_inside[lost] = False
        return {name: _squeezed(each) for name, each in found.items()}, is_inside


def check_solution(solution: object) -> None:
    """Raise an `InputError` unless the argument is a `Solution`; a `Model` is the usual slip."""
    if not isinstance(solution, Solution):
        raise InputError(
            f"Fields belong to a Solution, not to a {type(solution).__name__}. "
            "Give the result of solve(values)."
        )


def _check_inside(points: Array, is_inside: Array) -> None:
    if not is_inside.all():
        lost = points[~is_inside]
        raise InputError(
            f"{len(lost)} of {len(points)} points are outside the domain, the first at "
            f"({listing(lost[0].tolist())}). Probe only inside it."
        )


def _squeezed(values: Array) -> Array:
    return values[:, 0] if values.shape[1] == 1 else values


def _ratio(error: float, norm: float) -> float:
    return float(np.sqrt(error / norm)) if norm else (np.inf if error else 0.0)
