"""Flow in a porous medium, by Darcy's law."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import ufl
from ufl import div, dot, grad, inner

from dolfinx_ddpgd.core.errors import InputError

from .conditions import (
    Condition,
    FlowRate,
    NoFlow,
    NormalVelocity,
    Pressure,
    Resistance,
    Velocity,
)
from .equations import Essential, Fields, whole
from .flow import EqualOrder, Flow
from .scope import Scope
from .traits import PorousSurface, Traits


class _Unset(int):
    """A default that can be told from the same number given by the user."""


_ONE_LAYER = _Unset(1)


class Darcy(Flow):
    """Flow in a porous medium: νK⁻¹u + ∇p = f and ∇·u = 0.

    Args:
        region: The porous medium, from `Geometry.region`.
        viscosity: ν, the fluid's dynamic viscosity.
        permeability: K, a scalar or a symmetric matrix.
        bcs: For each selector of boundaries, a `Pressure`, `NoFlow`, `NormalVelocity`,
            `Velocity`, `FlowRate` or `Resistance`. Faces against other physics take none.
        default: The condition wherever ``bcs`` has none.
        force: f, per unit volume.
        elements: The degree of the Raviart–Thomas velocity (1 is the lowest), or `EqualOrder`.
        fluid_layers: The layers of cells by which a Stokes region that only touches this one
            reaches into it. Their thickness acts as the slip length. ``"sharp"`` couples the two
            on the interface itself, with no slip. If this is not given there is one layer, or a
            sharp interface if that is far thicker than √K; the model's summary says which.
        parts: How many subdomains to cut the region into; or a selector for each.
        overlap: The layers of cells by which each part grows.
        name: What messages and plots call it.
        slip: α, for a sharp interface with the Beavers–Joseph–Saffman slip length √K/α. It is
            about 0.1 to 4, and often taken as 1.

    Example:
        A square plug carries the rate KΔp/ν.

        >>> from mpi4py import MPI
        >>> import dolfinx, dolfinx_ddpgd as dd
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
        >>> ends = {"left": lambda x: x[0] < 1e-9, "right": lambda x: x[0] > 1 - 1e-9}
        >>> square = dd.Geometry(mesh, boundaries=ends)
        >>> bcs = {"left": dd.Pressure(1), "right": dd.Pressure(0)}
        >>> plug = dd.Darcy(square, viscosity=2, permeability=0.5, bcs=bcs, default=dd.NoFlow())
        >>> problem = dd.Problem(plug, outputs={"rate": dd.Flux("right")})
        >>> round(problem.solve({}).outputs["rate"], 6)
        0.25
    """

    _traits = Traits(porous=True, drag=True, family="porous flow")
    _accepts = (Pressure, NoFlow, NormalVelocity, Velocity, FlowRate, Resistance)

    def __init__(
        self,
        region: Any,
        *,
        viscosity: Any,
        permeability: Any,
        bcs: Mapping[Any, Condition] | None = None,
        default: Condition | None = None,
        force: Any = 0,
        elements: int | EqualOrder = 2,
        fluid_layers: int | Literal["sharp"] = _ONE_LAYER,
        parts: int | Sequence[Any] = 1,
        overlap: int = 2,
        name: str | None = None,
        slip: Any = None,
    ) -> None:
        is_counted = fluid_layers is not _ONE_LAYER and fluid_layers != "sharp"
        self._permeability, self._slip = permeability, slip
        self._sharp = fluid_layers == "sharp" or slip is not None
        self._fluid_layers = whole("fluid_layers", fluid_layers, 0) if is_counted else None
        if slip is not None and is_counted:
            raise InputError(
                "slip= makes the interface sharp, so the fluid has no layers. Give slip or "
                "fluid_layers, not both."
            )
        options = {"bcs": bcs, "default": default, "parts": parts, "overlap": overlap}
        super().__init__(region, viscosity, force, elements, name=name, **options)

    def _stable_pair(self, degree: Any, vector: tuple[int]) -> Any:
        return ("RT", whole("elements", degree, 1)), ("DG", degree - 1)

    def _k(self, scope: Scope) -> Any:
        """The permeability K, as a UFL scalar or matrix."""
        what, matrix = f"the permeability of {self.name}", (scope.dim, scope.dim)
        return scope.value(self._permeability, what, (), matrix)

    def _positive(self, scope: Scope) -> Fields:
        coefficients = super()._positive(scope) | {"permeability": self._k(scope)}
        if self._slip is not None:
            coefficients["slip"] = scope.value(self._slip, f"the slip of {self.name}")
        return coefficients

    def _coefficients(self, scope: Scope) -> Fields:
        permeability = self._k(scope)
        if not permeability.ufl_shape:  # so that a scalar can be compared with a matrix
            permeability = permeability * ufl.Identity(scope.dim)
        force = self._body_force(scope)
        return {"viscosity": self._nu(scope), "permeability": permeability, "force": force}

    def _surface(self) -> PorousSurface:
        return PorousSurface(self._sharp, self._fluid_layers, self._slip)

    def _surface_friction(self, scope: Scope) -> Any:
        return slip_friction(self._k(scope), scope.n)

    def _residual(self, scope: Scope, trial: Fields, test: Fields) -> Any:
        """∫ νK⁻¹u·v − p ∇·v − q ∇·u.

        Equal order adds −½ ∫ (νK⁻¹u + ∇p)·(v + K∇q/ν) and a div–div term (Masud and Hughes, Comput.
        Methods Appl. Mech. Eng. 191, 2002).
        """
        (u, p), (v, q) = trial.values(), test.values()
        nu, permeability = self._nu(scope), self._k(scope)
        inverse = ufl.inv(permeability) if permeability.ufl_shape else 1 / permeability
        drag = nu * (inverse * u)
        terms = dot(drag, v) - p * scope.div(v) - q * scope.div(u)
        if self._equal_order:
            mean = ufl.tr(inverse) / scope.dim if inverse.ufl_shape else inverse
            terms -= dot(drag + grad(p), v + permeability * grad(q) / nu) / 2
            terms += self._stabilisation(scope, 1) * nu * mean * div(u) * div(v) / 2
        return terms * scope.dx

    def _force_test(self, scope: Scope, test: Fields) -> Any:
        v, q = test.values()
        return (v - self._k(scope) * grad(q) / self._nu(scope)) / 2 if self._equal_order else v

    def _essential(self, condition: Any, scope: Scope, what: str) -> list[Essential]:
        if isinstance(condition, Velocity):
            value = scope.value(condition.value, what, (scope.dim,))
            return [Essential("velocity", "normal", value)]
        return super()._essential(condition, scope, what)


def slip_friction(permeability: Any, n: Any) -> Any:
    """The matrix F in Saffman's law, by which the shear stress on a porous surface is −αν F u.

    F is (P K P)^(−1/2) in the surface, where P = I − n nᵀ. For a scalar K that is P/√K.
    """
    dim = n.ufl_shape[0]
    along = ufl.Identity(dim) - ufl.outer(n, n)
    if not permeability.ufl_shape:
        return along / ufl.sqrt(permeability)
    surface = along * permeability * along
    trace = ufl.tr(surface)
    if dim == 2:
        return along / ufl.sqrt(trace)
    # By Cayley–Hamilton in the surface, with root = √det.
    root = ufl.sqrt((trace * trace - inner(surface, surface)) / 2)
    return ((trace + root) * along - surface) / (root * ufl.sqrt(trace + 2 * root))
