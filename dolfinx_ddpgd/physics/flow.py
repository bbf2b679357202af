"""What all incompressible flows share: their fields, their elements and their conditions."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import basix
import ufl
from ufl.algorithms.analysis import extract_type

from dolfinx_ddpgd.core.errors import InputError

from .conditions import (
    FlowRate,
    Membrane,
    NoFlow,
    NormalVelocity,
    OnAxis,
    Pressure,
    Resistance,
    Slip,
    Traction,
)
from .equations import Equations, Essential, Fields, checked_region
from .scope import Scope


@dataclass(frozen=True, eq=False)
class EqualOrder:
    """Stabilised elements that are continuous and of degree 1 for both velocity and pressure.

    They are those of the DD-PGD paper (Discacciati, Evans and Giacomini, arXiv:2507.06861).
    Stokes gets Galerkin least squares, and Darcy Masud and Hughes's terms with a div–div term.
    They lose some per cent of the mass at a Stokes–Darcy interface; the defaults lose none.

    Args:
        stabilisation: δ for Stokes, by default 1/(12ν); β for Darcy, by default 1.
        size: The h in those terms; by default each cell's shortest edge.
    """

    stabilisation: Any = None
    size: Any = None


class Flow(Equations):
    """Incompressible flow: a velocity, a pressure, a viscosity, a force, and the conditions.

    A subclass declares in its `Traits` whether it is viscous or porous, and gives its elements in
    ``_stable_pair`` and its weak form in ``_residual``.
    """

    def __init__(
        self, region: Any, viscosity: Any, force: Any, elements: int | EqualOrder, **options: Any
    ) -> None:
        region = checked_region(region)
        self._viscosity, self._force = viscosity, force
        self._added_force: Any = None  # a component's share of its layout's force
        self._equal_order = elements if isinstance(elements, EqualOrder) else None
        self._traits = replace(self._traits, stabilised=self._equal_order is not None)
        vector = (region.geometry.dim,)
        if self._equal_order:
            velocity, pressure = ("Lagrange", 1, vector), ("Lagrange", 1)
        else:
            velocity, pressure = self._stable_pair(elements, vector)
        fields = {"velocity": velocity, "pressure": pressure}
        super().__init__(region, fields=fields, form=self._residual, **options)

    def _stable_pair(self, degree: Any, vector: tuple[int]) -> Any:
        """The inf-sup stable elements of the velocity and the pressure, for a given degree."""
        raise NotImplementedError

    def _nu(self, scope: Scope) -> Any:
        """The viscosity ν, as a UFL expression."""
        return scope.value(self._viscosity, f"the viscosity of {self.name}")

    def _body_force(self, scope: Scope) -> Any:
        own = scope.value(self._force, f"the force of {self.name}", (scope.dim,))
        return own if self._added_force is None else own + self._added_force

    def _stabilisation(self, scope: Scope, default: Any) -> Any:
        """The weight of the equal-order stabilisation: δh² for Stokes, and βh² for Darcy."""
        assert self._equal_order is not None
        factor, size = self._equal_order.stabilisation, self._equal_order.size
        factor = default if factor is None else scope.value(factor, "the stabilisation")
        size = _shortest_edge(scope.mesh) if size is None else scope.value(size, "the size")
        return factor * size**2

    def _positive(self, scope: Scope) -> Fields:
        return {"viscosity": self._nu(scope)}

    def _essential(self, condition: Any, scope: Scope, what: str) -> list[Essential]:
        if isinstance(condition, Slip | NoFlow):
            return [Essential("velocity", "sealed", ufl.zero())]
        if isinstance(condition, OnAxis):
            return [Essential("velocity", "axis", ufl.zero())]
        if isinstance(condition, NormalVelocity):
            return [Essential("velocity", "normal", scope.value(condition.value, what))]
        if isinstance(condition, FlowRate):
            rate = scope.value(condition.value, what)
            if extract_type(rate, (ufl.classes.GeometricQuantity, ufl.Coefficient)):
                raise InputError("A FlowRate is one number: it may hold parameters, but not x.")
            return [Essential("velocity", "flow rate", rate)]
        return []

    def _given_stress(self, condition: Any, scope: Scope, what: str) -> Any:
        if isinstance(condition, Pressure):
            return scope.value(condition.value, what)
        if isinstance(condition, Resistance | Membrane):
            return scope.value(condition.pressure, f"the pressure of {what}")
        if isinstance(condition, Traction):
            return scope.value(condition.value, what, (scope.dim,))
        return None


def _shortest_edge(mesh: Any) -> Any:
    """The length of a cell's shortest edge; on a curved cell, that of the shortest chord."""
    if mesh.ufl_domain().ufl_coordinate_element().embedded_subdegree == 1:
        return ufl.MinCellEdgeLength(mesh)
    corners = ufl.geometry.CellVertices(mesh)
    chords = [corners[a, :] - corners[b, :] for a, b in basix.topology(mesh.basix_cell())[1]]
    return ufl.sqrt(reduce(ufl.min_value, (ufl.dot(each, each) for each in chords)))
