"""Steady, laminar flow with inertia."""

from collections.abc import Mapping, Sequence
from typing import Any

import ufl

from dolfinx_ddpgd.core.errors import InputError

from .conditions import Condition
from .equations import Fields
from .flow import EqualOrder
from .scope import Scope
from .stokes import Stokes

# The mean cube of Poiseuille's parabola between two plates, over the cube of its mean.
_PARABOLA_CUBED = 54 / 35


class NavierStokes(Stokes):
    """Steady, laminar flow: ρ u·∇u − ∇·(2ν∇ˢu − pI) = f and ∇·u = 0.

    Its solution is the one that Stokes flow turns into as the density grows from zero. Whether that
    is stable in time is not checked.

    Args:
        region: The fluid, from `Geometry.region`.
        viscosity: ν, the dynamic viscosity.
        density: ρ. It gives only the inertia; gravity goes into ``force``.
        bcs: For each selector of boundaries, a condition, as for `Stokes`.
        default: The condition wherever ``bcs`` has none.
        force: f, per unit volume.
        elements: The velocity's degree in a Taylor–Hood pair.
        parts: How many subdomains to cut the region into; or a selector for each.
        overlap: The layers of cells by which each part grows.
        name: What messages and plots call it.
        depth: h, for a 2D mesh of a shallow chip, as for `Stokes`. The parabolic profile puts a
            factor 54/35 on the inertia.

    Example:
        Poiseuille flow does not accelerate, so it has the rate Δp/(12ν) at any density.

        >>> from mpi4py import MPI
        >>> import dolfinx, dolfinx_ddpgd as dd
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
        >>> ends = {"left": lambda x: x[0] < 1e-9, "right": lambda x: x[0] > 1 - 1e-9}
        >>> square = dd.Geometry(mesh, boundaries=ends)
        >>> bcs = {"left": dd.Pressure(12), "right": dd.Pressure(0)}
        >>> flow = dd.NavierStokes(square, viscosity=1, density=5, bcs=bcs, default=dd.NoSlip())
        >>> problem = dd.Problem(flow, outputs={"rate": dd.Flux("right")})
        >>> round(problem.solve({}).outputs["rate"], 6)
        1.0
    """

    def __init__(
        self,
        region: Any,
        *,
        viscosity: Any,
        density: Any,
        bcs: Mapping[Any, Condition] | None = None,
        default: Condition | None = None,
        force: Any = 0,
        elements: int = 2,
        parts: int | Sequence[Any] = 1,
        overlap: int = 2,
        name: str | None = None,
        depth: Any = None,
    ) -> None:
        if isinstance(elements, EqualOrder):
            raise InputError(
                "EqualOrder's stabilisation does not hold with the inertia of NavierStokes. "
                "Leave elements= out, for the Taylor–Hood pair."
            )
        self._density = density
        super().__init__(
            region,
            viscosity=viscosity,
            bcs=bcs,
            default=default,
            force=force,
            elements=elements,
            parts=parts,
            overlap=overlap,
            name=name,
            depth=depth,
        )

    def _inertia(self, scope: Scope) -> Any:
        density = scope.value(self._density, f"the density of {self.name}")
        if isinstance(density, ufl.classes.Zero):
            return None
        return density if self._given_depth is None else _PARABOLA_CUBED * density

    def _coefficients(self, scope: Scope) -> Fields:
        density = self._inertia(scope)
        return super()._coefficients(scope) | ({} if density is None else {"density": density})
