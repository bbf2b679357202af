"""Creeping flow of a viscous fluid."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import ufl
from ufl import div, dot, grad, sym

from dolfinx_ddpgd.core.errors import InputError, unknown_name

from .conditions import (
    Condition,
    FlowRate,
    Membrane,
    NormalVelocity,
    NoSlip,
    Pressure,
    Resistance,
    Seepage,
    Slip,
    Traction,
    Velocity,
)
from .equations import Essential, Fields, whole
from .flow import EqualOrder, Flow
from .scope import Scope
from .traits import Traits

# The mean square of Poiseuille's parabola between two plates, over the square of its mean.
_PARABOLA = 6 / 5


class Stokes(Flow):
    """Creeping flow: −∇·(2ν∇ˢu − pI) = f and ∇·u = 0.

    Args:
        region: The fluid, from `Geometry.region`.
        viscosity: ν, the dynamic viscosity. Like every value it may depend on x and parameters.
        bcs: For each selector of boundaries, a `Velocity`, `NoSlip`, `Slip`, `NormalVelocity`,
            `FlowRate`, `Traction`, `Pressure`, `Resistance` or `Membrane`. Faces against other
            physics take none.
        default: The condition wherever ``bcs`` has none.
        force: f, per unit volume.
        elements: The velocity's degree in a Taylor–Hood pair, or `EqualOrder`.
        parts: How many subdomains to cut the region into; or a selector for each.
        overlap: The layers of cells by which each part grows.
        coupling: What passes between Stokes subdomains: ``"full"`` for velocity and pressure,
            or ``"velocity"`` alone, which needs a traction boundary in every overlap.
        name: What messages and plots call it.
        depth: h, for a 2D mesh of a shallow chip. Then u is the mean over the depth of a parabolic
            profile, −∇·((6/5) 2ν∇ˢu − pI) + 12νu/h² = f, and rates and forces are those of the
            whole depth. It is one number for all regions, and may hold parameters.

    Example:
        A square channel carries Poiseuille's rate Δp/(12ν).

        >>> from mpi4py import MPI
        >>> import dolfinx, dolfinx_ddpgd as dd
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
        >>> ends = {"left": lambda x: x[0] < 1e-9, "right": lambda x: x[0] > 1 - 1e-9}
        >>> square = dd.Geometry(mesh, boundaries=ends)
        >>> bcs = {"left": dd.Pressure(12), "right": dd.Pressure(0)}
        >>> flow = dd.Stokes(square, viscosity=1, bcs=bcs, default=dd.NoSlip())
        >>> problem = dd.Problem(flow, outputs={"rate": dd.Flux("right")})
        >>> round(problem.solve({}).outputs["rate"], 6)
        1.0
    """

    _traits = Traits(viscous=True, family="viscous flow")
    _accepts = (
        Velocity,
        NoSlip,
        Slip,
        NormalVelocity,
        FlowRate,
        Traction,
        Pressure,
        Resistance,
        Membrane,
    )

    def __init__(
        self,
        region: Any,
        *,
        viscosity: Any,
        bcs: Mapping[Any, Condition] | None = None,
        default: Condition | None = None,
        force: Any = 0,
        elements: int | EqualOrder = 2,
        parts: int | Sequence[Any] = 1,
        overlap: int = 2,
        coupling: str = "full",
        name: str | None = None,
        depth: Any = None,
    ) -> None:
        if isinstance(elements, EqualOrder) and (depth is not None or self._traits.drag):
            raise InputError(
                "EqualOrder's stabilisation does not hold with the drag of Brinkman or depth=. "
                "Leave elements= out, for the Taylor–Hood pair."
            )
        if coupling not in ("full", "velocity"):
            raise unknown_name("coupling", coupling, ("full", "velocity"))
        traces = None if coupling == "full" else ["velocity"]
        options = {"bcs": bcs, "default": default, "parts": parts, "overlap": overlap}
        super().__init__(region, viscosity, force, elements, traces=traces, name=name, **options)
        self._given_depth = depth
        if depth is not None:
            self._traits = replace(self._traits, drag=True)

    def _stable_pair(self, degree: Any, vector: tuple[int]) -> Any:
        return ("Lagrange", whole("elements", degree, 2), vector), ("Lagrange", degree - 1)

    def _depth(self, scope: Scope) -> Any:
        if self._given_depth is None:
            return None
        return scope.value(self._given_depth, f"the depth of {self.name}")

    def _positive(self, scope: Scope) -> Fields:
        depth = self._depth(scope)
        return super()._positive(scope) | ({} if depth is None else {"depth": depth})

    def _weak_viscosity(self, scope: Scope) -> Any:
        return self._nu(scope) if self._given_depth is None else _PARABOLA * self._nu(scope)

    def _inverse_permeability(self, scope: Scope) -> Any:
        """The scalar or matrix R in the drag νRu; None if there is no drag."""
        return None if self._given_depth is None else 12 / self._depth(scope) ** 2

    def _screening(self, scope: Scope) -> Any:
        inverse = self._inverse_permeability(scope)
        return inverse if self._given_depth is None else inverse / _PARABOLA

    def _drag(self, scope: Scope, velocity: Any) -> Any:
        """The force νRu per unit volume that holds the fluid back."""
        inverse = self._inverse_permeability(scope)
        return ufl.zero(scope.dim) if inverse is None else self._nu(scope) * (inverse * velocity)

    def _stress(self, scope: Scope, fields: Fields) -> Any:
        return 2 * self._nu(scope) * sym(grad(fields["velocity"])) + super()._stress(scope, fields)

    def _work(self, scope: Scope, fields: Fields, v: Any) -> Any:
        return super()._work(scope, fields, v) + dot(self._drag(scope, fields["velocity"]), v)

    def _residual(self, scope: Scope, trial: Fields, test: Fields) -> Any:
        """∫ 2ν ∇ˢu:∇ˢv + νRu·v − p ∇·v − q ∇·u, and for equal order −∫ δh² M(u, p)·M(v, q)."""
        v, q = test.values()
        terms = self._work(scope, trial, v) - q * scope.div(trial["velocity"])
        if self._equal_order:
            terms += dot(self._momentum(scope, trial), self._force_test(scope, test) - v)
        return terms * scope.dx

    def _momentum(self, scope: Scope, fields: Fields) -> Any:
        """The least-squares operator M(u, p) = ∇p − ∇·(ν∇ˢu).

        It is that of Discacciati, Evans and Giacomini, with ν∇ˢu where the equation has 2ν∇ˢu.
        """
        return grad(fields["pressure"]) - div(self._nu(scope) * sym(grad(fields["velocity"])))

    def _force_test(self, scope: Scope, test: Fields) -> Any:
        if not self._equal_order:
            return test["velocity"]
        weight = self._stabilisation(scope, 1 / self._nu(scope) / 12)
        return test["velocity"] - weight * self._momentum(scope, test)

    def _essential(self, condition: Any, scope: Scope, what: str) -> list[Essential]:
        vector = (scope.dim,)
        if isinstance(condition, NoSlip):
            return [Essential("velocity", "rest", ufl.zero(*vector))]
        if isinstance(condition, Velocity):
            return [Essential("velocity", "velocity", scope.value(condition.value, what, vector))]
        if isinstance(condition, Seepage):
            return [Essential("velocity", "seepage", condition.value)]
        if isinstance(condition, Membrane):
            permeance = scope.value(condition.permeance, f"the permeance of {what}")
            return [Essential("velocity", "permeable", permeance)]
        if isinstance(condition, Pressure | Resistance):
            return [Essential("velocity", "tangential", ufl.zero())]
        return super()._essential(condition, scope, what)
