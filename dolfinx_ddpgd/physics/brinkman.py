"""Viscous flow through a sparse porous medium, such as a gel or a scaffold."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import ufl

from dolfinx_ddpgd.core.errors import InputError

from .conditions import Condition
from .equations import Fields
from .scope import Scope
from .stokes import Stokes


class Brinkman(Stokes):
    """Stokes flow with Darcy's drag: νK⁻¹u − ∇·(2ν∇ˢu − pI) = f and ∇·u = 0.

    It joins a `Stokes` region that it touches, with the velocity and the stress continuous. Along
    a wall it has a boundary layer of thickness √K.

    Args:
        region: The medium, from `Geometry.region`.
        viscosity: ν, the fluid's dynamic viscosity.
        permeability: K, a scalar or a symmetric matrix.
        bcs: For each selector of boundaries, a condition, as for `Stokes`.
        default: The condition wherever ``bcs`` has none.
        force: f, per unit volume.
        elements: The velocity's degree in a Taylor–Hood pair.
        parts: How many subdomains to cut the region into; or a selector for each.
        overlap: The layers of cells by which each part grows.
        name: What messages and plots call it.
        depth: h, for a 2D mesh of a shallow chip, as for `Stokes`. K must then be a scalar.

    Example:
        Between slip walls the flow is a plug, with Darcy's rate KΔp/ν.

        >>> from mpi4py import MPI
        >>> import dolfinx, dolfinx_ddpgd as dd
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
        >>> ends = {"left": lambda x: x[0] < 1e-9, "right": lambda x: x[0] > 1 - 1e-9}
        >>> square = dd.Geometry(mesh, boundaries=ends)
        >>> bcs = {"left": dd.Pressure(1), "right": dd.Pressure(0)}
        >>> gel = dd.Brinkman(square, viscosity=2, permeability=0.5, bcs=bcs, default=dd.Slip())
        >>> problem = dd.Problem(gel, outputs={"rate": dd.Flux("right")})
        >>> round(problem.solve({}).outputs["rate"], 6)
        0.25
    """

    _traits = replace(Stokes._traits, drag=True)

    def __init__(
        self,
        region: Any,
        *,
        viscosity: Any,
        permeability: Any,
        bcs: Mapping[Any, Condition] | None = None,
        default: Condition | None = None,
        force: Any = 0,
        elements: int = 2,
        parts: int | Sequence[Any] = 1,
        overlap: int = 2,
        name: str | None = None,
        depth: Any = None,
    ) -> None:
        self._permeability = permeability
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

    def _k(self, scope: Scope) -> Any:
        """The permeability K, as a UFL scalar or matrix."""
        what, matrix = f"the permeability of {self.name}", (scope.dim, scope.dim)
        return scope.value(self._permeability, what, (), matrix)

    def _positive(self, scope: Scope) -> Fields:
        return super()._positive(scope) | {"permeability": self._k(scope)}

    def _coefficients(self, scope: Scope) -> Fields:
        permeability = self._k(scope)
        if not permeability.ufl_shape:  # so that a scalar can be compared with a matrix
            permeability = permeability * ufl.Identity(scope.dim)
        return super()._coefficients(scope) | {"permeability": permeability}

    def _inverse_permeability(self, scope: Scope) -> Any:
        """K⁻¹; or between plates a distance h apart, 1/(K (1 − tanh(s)/s)) with s = h/(2√K)."""
        permeability, depth = self._k(scope), self._depth(scope)
        if depth is None:
            return ufl.inv(permeability) if permeability.ufl_shape else 1 / permeability
        if permeability.ufl_shape:
            raise InputError(
                f"{self.name} has depth=, which needs a scalar permeability. For a matrix, mesh "
                "the chip in 3D."
            )
        # For a small s the difference cancels, and 3/s² + 6/5 is right to rounding.
        s = depth / (2 * ufl.sqrt(permeability))
        return ufl.conditional(s < 3e-3, 3 / s**2 + 6 / 5, s / (s - ufl.tanh(s))) / permeability
