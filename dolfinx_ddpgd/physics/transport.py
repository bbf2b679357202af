"""A species that the flow carries."""

from collections.abc import Mapping
from copy import copy
from typing import Any, Self

import ufl

from dolfinx_ddpgd.core.parametric.ranges import check_name

from .conditions import Concentration, Condition, NoFlux, Outflow, Rejection, Uptake
from .equations import Equations, Essential, Fields, checked_region
from .scope import Scope
from .traits import Species, Traits


class Transport(Equations):
    """Steady advection, diffusion and decay: u·∇c − ∇·(D∇c) + k c = f.

    u is the velocity of the problem's own flow, in fluid and porous regions alike, and zero in
    cells that have no flow. The elements are quadratic, and stabilised along the streamlines.

    Args:
        region: Where the species is: a whole geometry, or any region of the flow's mesh.
        diffusivity: D, a scalar or a symmetric matrix. In a porous medium it is the effective one.
        bcs: For each selector of boundaries, a `Concentration`, `Outflow`, `NoFlux`, `Uptake` or
            `Rejection`.
        default: The condition wherever ``bcs`` has none.
        source: f, per unit volume.
        decay: k, the rate of a first-order reaction.
        name: That of the species. Each of several needs one, which also names its field. One alone
            has the field ``concentration``.

    Example:
        In plug flow of speed 1 with little diffusion, a decay at the rate 1 leaves 1/e.

        >>> from mpi4py import MPI
        >>> import dolfinx, dolfinx_ddpgd as dd
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 8, 2)
        >>> ends = {"left": lambda x: x[0] < 1e-9, "right": lambda x: x[0] > 1 - 1e-9}
        >>> square = dd.Geometry(mesh, boundaries=ends)
        >>> bcs = {"left": dd.FlowRate(1), "right": dd.Pressure(0)}
        >>> flow = dd.Stokes(square, viscosity=1, bcs=bcs, default=dd.Slip())
        >>> bcs = {"left": dd.Concentration(1), "right": dd.Outflow()}
        >>> dye = dd.Transport(square, diffusivity=1e-5, decay=1, bcs=bcs, default=dd.NoFlux())
        >>> problem = dd.Problem([flow, dye], outputs={"left": dd.MeanConcentration("right")})
        >>> round(problem.solve({}).outputs["left"], 3)
        0.368
    """

    _traits = Traits(carried=True)
    _accepts = (Concentration, Outflow, NoFlux, Uptake, Rejection)

    def __init__(
        self,
        region: Any,
        *,
        diffusivity: Any,
        bcs: Mapping[Any, Condition] | None = None,
        default: Condition | None = None,
        source: Any = 0,
        decay: Any = 0,
        name: str | None = None,
    ) -> None:
        if name is not None:
            check_name("species", name)
        self._given, self._species_name = (diffusivity, decay, source), name
        super().__init__(
            checked_region(region),
            fields={"concentration": ("Lagrange", 2)},
            form=self._residual,
            bcs=bcs,
            default=default,
            name=name and f"Transport of {name}",
        )

    def _with_field(self, field: str) -> Self:
        other = copy(self)
        other._elements, other._traces = {field: self._elements["concentration"]}, (field,)
        return other

    def _species(self, scope: Scope) -> Species:
        (diffusivity, decay, source), matrix = self._given, (scope.dim, scope.dim)
        return Species(
            scope.value(diffusivity, f"the diffusivity of {self.name}", (), matrix),
            scope.value(decay, f"the decay of {self.name}"),
            scope.value(source, f"the source of {self.name}"),
        )

    def _positive(self, scope: Scope) -> Fields:
        return {"diffusivity": self._species(scope).diffusivity}

    def _residual(self, scope: Scope, trial: Fields, test: Fields) -> Any:
        """∫ D∇c·∇v + (k c − f) v. The discretisation adds all that holds the velocity."""
        (c,), (v,), own = trial.values(), test.values(), self._species(scope)
        diffusion = ufl.dot(own.diffusivity * ufl.grad(c), ufl.grad(v))
        return (diffusion + own.decay * c * v - own.source * v) * scope.dx

    def _essential(self, condition: Any, scope: Scope, what: str) -> list[Essential]:
        if isinstance(condition, Concentration):
            return [Essential(self._traces[0], "value", scope.value(condition.c, what))]
        return []
