"""Numbers that a model reports: linear functionals of the solution, and the wall shear."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import ufl

from dolfinx_ddpgd.core.errors import InputError, unknown_name


class Output:
    """The base of all outputs. All but `WallShear` are linear functionals of the solution.

    Outputs can be added, subtracted, and scaled by numbers or parameters.
    """

    def _terms(self) -> list[tuple[Any, "Output"]]:
        """The output as a sum of pairs (factor, elementary output)."""
        return [(1, self)]

    def __add__(self, other: "Output") -> "Output":
        if isinstance(other, Real | ufl.core.expr.Expr):
            raise InputError(
                "An output must be linear in the flow, so no number or parameter can be added to "
                "it. Report the output alone, and add that to its value."
            )
        if not isinstance(other, Output):
            return NotImplemented
        return _Sum(self._terms() + other._terms())

    def __radd__(self, other: Any) -> "Output":
        is_start = isinstance(other, Real) and other == 0  # that of sum()
        return self if is_start else self.__add__(other)

    def __rsub__(self, other: Any) -> "Output":
        return (-self).__radd__(other)

    def __mul__(self, factor: Any) -> "Output":
        if not isinstance(_checked(factor), Real | ufl.core.expr.Expr):
            return NotImplemented
        return _Sum([(factor * own, term) for own, term in self._terms()])

    __rmul__ = __mul__

    def __neg__(self) -> "Output":
        return self * -1

    def __sub__(self, other: "Output") -> "Output":
        return self + -other

    def __truediv__(self, divisor: Any) -> "Output":
        return self * (1 / _checked(divisor))


def _checked(factor: Any) -> Any:
    """A factor of an output, which must not be an output itself."""
    if isinstance(factor, Output):
        raise InputError(
            "An output must be linear in the flow, so it cannot be multiplied or divided by "
            "another. Report both, and combine their values."
        )
    return factor


@dataclass(frozen=True, eq=False)
class _Sum(Output):
    """A linear combination of outputs."""

    terms: list[tuple[Any, Output]]

    def _terms(self) -> list[tuple[Any, Output]]:
        return self.terms


@dataclass(frozen=True, eq=False)
class Flux(Output):
    """The volume that leaves through a boundary in unit time; negate it for an inflow.

    Args:
        boundary: A selector of facets. On a Stokes–Darcy interface, the flux leaves the fluid.
        out_of: For faces inside a region, a selector of the cells on the side that it leaves.

    Example:
        All that enters a channel leaves it. Outputs combine like numbers.

        >>> from mpi4py import MPI
        >>> import dolfinx, dolfinx_ddpgd as dd
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
        >>> ends = {"left": lambda x: x[0] < 1e-9, "right": lambda x: x[0] > 1 - 1e-9}
        >>> square = dd.Geometry(mesh, boundaries=ends)
        >>> bcs = {"left": dd.FlowRate(3), "right": dd.Pressure(0)}
        >>> flow = dd.Stokes(square, viscosity=1, bcs=bcs, default=dd.NoSlip())
        >>> outputs = {"in": -dd.Flux("left"), "half out": dd.Flux("right") / 2}
        >>> solution = dd.Problem(flow, outputs=outputs).solve({})
        >>> {name: round(value, 6) for name, value in solution.outputs.items()}
        {'in': 3.0, 'half out': 1.5}
    """

    boundary: Any
    out_of: Any = None


@dataclass(frozen=True, eq=False)
class MeanPressure(Output):
    """The mean pressure on a boundary, or on faces inside the domain.

    On a Stokes–Darcy interface it is the fluid's.
    """

    boundary: Any


@dataclass(frozen=True, eq=False)
class PressureDrop(Output):
    """The mean pressure on the boundary ``upstream`` less that on ``downstream``."""

    upstream: Any
    downstream: Any

    def _terms(self) -> list[tuple[Any, Output]]:
        return [(1, MeanPressure(self.upstream)), (-1, MeanPressure(self.downstream))]


@dataclass(frozen=True, eq=False)
class Force(Output):
    """The force of the fluid on a wall or a porous body, dotted with ``direction``."""

    boundary: Any
    direction: Any

    def __post_init__(self) -> None:
        # Elsewhere 0 stands for the zero vector, but here it is meant as the first axis.
        if isinstance(self.direction, Real):
            raise InputError(
                f"The direction of a Force is a vector, not {self.direction!r}. For the force "
                "along x, give (1, 0) or (1, 0, 0)."
            )


@dataclass(frozen=True, eq=False)
class WallShear(Output):
    """The magnitude of the shear stress (I − n nᵀ) 2ν ∇ˢu n on a wall: its mean, or its maximum.

    It is not linear in the flow, so it can be scaled by numbers and parameters, but not added to
    another output. Where the stress is singular, as at a re-entrant corner, the result depends on
    the mesh, and an `AccuracyWarning` says so. Pictures and VTU files show the stress on the walls
    of all such outputs, as the field ``wall_shear``.

    Args:
        boundary: A selector of a fluid's walls, or of its interface with a porous body. A baffle
            counts with both its sides.
        statistic: ``"mean"`` over the area, or ``"max"`` over the faces' quadrature points.

    Example:
        In a channel of height h and length L, the walls balance the pressure drop: τ = h Δp/(2L).

        >>> from mpi4py import MPI
        >>> import dolfinx, dolfinx_ddpgd as dd
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
        >>> ends = {"left": lambda x: x[0] < 1e-9, "right": lambda x: x[0] > 1 - 1e-9}
        >>> square = dd.Geometry(mesh, boundaries=ends)
        >>> bcs = {"left": dd.Pressure(12), "right": dd.Pressure(0)}
        >>> flow = dd.Stokes(square, viscosity=1, bcs=bcs, default=dd.NoSlip())
        >>> problem = dd.Problem(flow, outputs={"shear": dd.WallShear(lambda x: x[1] < 1e-9)})
        >>> round(problem.solve({}).outputs["shear"], 6)
        6.0
    """

    boundary: Any
    statistic: str = "mean"

    def __post_init__(self) -> None:
        if self.statistic not in ("mean", "max"):
            raise unknown_name("statistic", self.statistic, ("mean", "max"))


@dataclass(frozen=True, eq=False)
class Functional(Output):
    """Any linear functional in UFL, with parameters or without.

    Args:
        form: ``form(fields, dx, ds)`` gives it. ``fields`` is ``(u, p)`` for a flow, and as the
            trial functions for `Equations`. The measures take selectors; without one they cover
            the whole domain and its boundary, and count each overlap once.
    """

    form: Callable[..., Any]


@dataclass(frozen=True, eq=False)
class SpeciesOutput(Output):
    """The base of the outputs of a `Transport`.

    Args:
        boundary: A selector of facets.
        species: Its name, if there are several.
    """

    boundary: Any
    species: str | None = None


@dataclass(frozen=True, eq=False)
class MeanConcentration(SpeciesOutput):
    """The flow-weighted mean ∫ c u·n / ∫ u·n on a boundary or a cross-section.

    That is the concentration in a cup that collects the flow. Where none crosses, as on a wall, it
    is the mean over the area. With several species, ``species`` is the name of one.
    """


@dataclass(frozen=True, eq=False)
class Mixing(SpeciesOutput):
    """1 − σ/σ at the inlets, on a boundary or a cross-section: 0 if unmixed, and 1 if uniform.

    Each σ is the flow-weighted standard deviation of c. With several species, ``species`` is the
    name of one.
    """


@dataclass(frozen=True, eq=False)
class SpeciesFlux(SpeciesOutput):
    """The amount of a species that leaves through a boundary in unit time, by flow and diffusion.

    Args:
        boundary: A selector of facets. On a Stokes–Darcy interface, the flux leaves the fluid.
        species: Its name, if there are several.
        out_of: For faces that cut the region in two, a selector of the cells that it leaves.
    """

    out_of: Any = None
