"""Any linear problem on a region. Stokes and Darcy are special cases."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar, Literal, Self

import basix.ufl
import ufl

from dolfinx_ddpgd.core.errors import InputError, listing, unknown_name
from dolfinx_ddpgd.core.parametric.ranges import check_name

from .conditions import Condition, Dirichlet, Natural, Periodic
from .scope import Scope
from .traits import PorousSurface, Species, Traits

Fields = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Essential:
    """A condition on the dofs of a field.

    Attributes:
        kind: What is given. For any field, its "value". For a velocity: nothing moves ("rest"),
            nothing crosses ("sealed"), the whole vector ("velocity"), its "normal" part, its
            normal part with no other ("seepage"), a "flow rate", no "tangential" part, no radial
            part ("axis"), or a normal part that a permeance gives, with no other ("permeable").
        value: A UFL expression.
    """

    field: str
    kind: Literal[
        "value",
        "rest",
        "sealed",
        "velocity",
        "normal",
        "seepage",
        "flow rate",
        "tangential",
        "axis",
        "permeable",
    ]
    value: Any
    component: int | None = None


class Equations:
    """A linear problem that is written in UFL.

    Args:
        region: Where it holds, from `Geometry.region`.
        fields: For each unknown, its element: a Basix UFL element, a DOLFINx function space, or
            a tuple such as ``("Lagrange", 2)`` or ``("Lagrange", 2, (2,))``.
        form: ``form(trial, test, dx, ds)`` gives the residual a(u, v) − L(v). With several
            fields, ``trial`` and ``test`` are tuples. The measures take selectors, as in
            ``ds("outlet")``. On a revolved geometry every integral gets the weight 2πy.
        bcs: For each selector of boundaries, a condition or a list of them.
        default: The condition wherever ``bcs`` has none.
        parts: How many subdomains to cut the region into; or a selector for each. Parts that do
            not overlap as given are grown.
        overlap: The layers of cells by which each part grows.
        traces: The fields whose values pass between parts; by default all.
        name: For messages and plots; by default the region's.

    Example:
        −Δu = 12 with u = 0 at two sides of a square has u = 6x(1 − x), whose mean is 1.

        >>> from mpi4py import MPI
        >>> import dolfinx, dolfinx_ddpgd as dd
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
        >>> ends = {"left": lambda x: x[0] < 1e-9, "right": lambda x: x[0] > 1 - 1e-9}
        >>> square = dd.Geometry(mesh, boundaries=ends)
        >>> from ufl import dot, grad
        >>> poisson = dd.Equations(
        ...     square,
        ...     fields={"u": ("Lagrange", 2)},
        ...     form=lambda u, v, dx, ds: (dot(grad(u), grad(v)) - 12 * v) * dx,
        ...     bcs={"left": dd.Dirichlet(0), "right": dd.Dirichlet(0)},
        ...     default=dd.Natural(),
        ... )
        >>> outputs = {"mean": dd.Functional(lambda u, dx, ds: u * dx)}
        >>> round(dd.Problem(poisson, outputs=outputs).solve({}).outputs["mean"], 6)
        1.0
    """

    # A subclass declares itself by these two, and by the hooks that follow __init__.
    _traits: Traits = Traits()
    _accepts: ClassVar[tuple[type[Condition], ...]] = (Dirichlet, Natural)

    def __init__(
        self,
        region: Any,
        *,
        fields: Mapping[str, Any],
        form: Callable[..., Any],
        bcs: Mapping[Any, Condition | Sequence[Condition]] | None = None,
        default: Condition | None = None,
        parts: int | Sequence[Any] = 1,
        overlap: int = 2,
        traces: Sequence[str] | None = None,
        name: str | None = None,
    ) -> None:
        self.region = region = checked_region(region)
        self.name = name or f"{type(self).__name__} in {region.name}"
        if not (isinstance(fields, Mapping) and fields and isinstance(bcs or {}, Mapping)):
            raise InputError("Give fields as a dict of elements, and bcs as a dict of conditions.")
        mesh = region.geometry._mesh
        self._elements = {key: _element(key, each, mesh) for key, each in fields.items()}
        self._form = form
        self._bcs = {key: self._checked(each) for key, each in (bcs or {}).items()}
        if isinstance(default, Periodic):
            raise InputError('Periodic cannot be a default. Write bcs={"left": Periodic("right")}.')
        self._default = None if default is None else self._checked(default)
        by_selectors = isinstance(parts, list | tuple) and len(parts) > 0
        self._parts = parts if by_selectors else whole("parts", parts, 1)
        self._overlap = whole("overlap", overlap, 0)
        self._traces = (traces,) if isinstance(traces, str) else tuple(traces or fields)
        for field in self._traces:
            self._check_field(field)

    def _residual(self, scope: Scope, trial: Fields, test: Fields) -> Any:
        """The form a(u, v) − L(v). A flow leaves its force and its given stresses out of it."""
        return self._form(unpacked(trial), unpacked(test), scope.dx, scope.ds)

    def _essential(self, condition: Any, scope: Scope, what: str) -> list[Essential]:
        """The essential conditions that a condition stands for; ``what`` names it in messages."""
        if not isinstance(condition, Dirichlet):
            return []
        field = condition.field or next(iter(self._elements))
        self._check_field(field)
        shape, component = self._elements[field].reference_value_shape, condition.component
        if component is not None and (len(shape) != 1 or component not in range(shape[0])):
            raise InputError(f"The field {field!r} has no component {component!r}.")
        value = scope.value(condition.value, what, shape if component is None else ())
        return [Essential(field, "value", value, component)]

    def _positive(self, scope: Scope) -> Fields:
        """The coefficients that must be positive, or positive definite, by name.

        A flow lists its "viscosity" here, and a porous one its "permeability" too.
        """
        return {}

    # The hooks for a flow: equations whose traits are viscous or porous.

    def _body_force(self, scope: Scope) -> Any:
        """The force f per unit volume."""
        return ufl.zero(scope.dim)

    def _force_test(self, scope: Scope, test: Fields) -> Any:
        """The w in the load ∫ f·w: the test velocity, and what a stabilisation adds to it."""
        return test["velocity"]

    def _stress(self, scope: Scope, fields: Fields) -> Any:
        """The stress tensor σ of some fields; by default −pI."""
        return -fields["pressure"] * ufl.Identity(scope.dim)

    def _depth(self, scope: Scope) -> Any:
        """The depth over which a 2D flow is averaged; None if it does not say."""
        return None

    def _given_stress(self, condition: Condition, scope: Scope, what: str) -> Any:
        """The stress that a condition prescribes: a pressure, the vector σ·n, or None."""
        return None

    def _coefficients(self, scope: Scope) -> Fields:
        """The data, by name, on which two flows of one family must agree where they overlap."""
        return self._positive(scope) | {"force": self._body_force(scope)}

    # The hooks for a viscous flow.

    def _weak_viscosity(self, scope: Scope) -> Any:
        """The ν in the term 2ν ∇ˢu:∇ˢv of the weak form, which may differ from the fluid's own."""
        return self._positive(scope)["viscosity"]

    def _work(self, scope: Scope, fields: Fields, v: Any) -> Any:
        """The work of the stress and any drag in a virtual velocity v, per unit volume."""
        shear = 2 * self._weak_viscosity(scope) * scope.strains(fields["velocity"], v)
        return shear - fields["pressure"] * scope.div(v)

    def _inertia(self, scope: Scope) -> Any:
        """The ρ in a term ρ u·∇u, which `_residual` leaves out; None if there is none."""
        return None

    def _screening(self, scope: Scope) -> Any:
        """The scalar or matrix S that makes −Δu + Su uniform in a duct; None for no drag."""
        return None

    # The hooks for a porous flow.

    def _surface(self) -> PorousSurface:
        """How the medium asks to meet a fluid that touches it."""
        return PorousSurface()

    def _surface_friction(self, scope: Scope) -> Any:
        """The matrix F by which the shear stress of a fluid that slips along it is −αν F u."""
        raise NotImplementedError(f"{type(self).__name__} has no law for slip along its surface.")

    # The hooks for a species that is carried. It has one field.

    _species_name: str | None = None

    def _species(self, scope: Scope) -> Species:
        """Its coefficients."""
        raise NotImplementedError

    def _with_field(self, field: str) -> Self:
        """A copy whose field has another name."""
        raise NotImplementedError

    def _check_field(self, field: str) -> None:
        if field not in self._elements:
            raise unknown_name("field", field, self._elements)

    def _checked(self, given: Any) -> tuple[Condition, ...]:
        """One condition or several, as a tuple, if this physics accepts them."""
        several = isinstance(given, list | tuple) and Dirichlet in self._accepts
        conditions = tuple(given) if several else (given,)
        if isinstance(given, Periodic):
            if not (self._traits.flow or ufl.as_ufl(given.pressure_drop) == 0):
                raise InputError(f"{self.name} is no flow, so it takes no pressure_drop.")
            return conditions
        for each in conditions:
            if not isinstance(each, self._accepts):
                names = listing(f"{kind.__name__}(...)" for kind in (*self._accepts, Periodic))
                raise InputError(
                    f"{self.name} cannot take {each!r:.60}. Its conditions are {names}."
                )
        return conditions


def unpacked(fields: Fields) -> Any:
    """Fields as a user's function receives them: the only one, or a tuple of several."""
    return tuple(fields.values()) if len(fields) > 1 else next(iter(fields.values()))


def whole(name: str, value: Any, least: int) -> int:
    """The argument ``name`` as an int. Refuses all but whole numbers of at least ``least``."""
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def checked_region(region: Any) -> Any:
    """A user's argument as a `Region`. A whole `Geometry` stands for all its cells."""
    if hasattr(region, "region"):
        return region.region()
    if not hasattr(region, "geometry") or not hasattr(region, "cells"):
        raise InputError(
            f"Expected a region, not {type(region).__name__}. Use geometry.region(...), with a "
            "geometry from read_mesh(path) or Geometry(mesh)."
        )
    return region


def _element(name: str, given: Any, mesh: Any) -> Any:
    """The Basix element of the field ``name``, from an element, a space or a tuple."""
    check_name("field", name)
    if isinstance(given, ufl.FunctionSpace):
        given = given.ufl_element()
    try:
        if isinstance(given, tuple):
            family, degree, *shape = given
            given = basix.ufl.element(
                family, mesh.basix_cell(), degree, shape=next(iter(shape), None)
            )
        if given.is_mixed or given.cell_type != mesh.basix_cell():
            raise ValueError("it is mixed, or for other cells")
        if given.polyset_type != basix.PolysetType.standard:
            raise ValueError("it is not one polynomial on each cell")
    except (AttributeError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot use {given!r:.60} as the element of {name!r} ({error}). Give each field one "
            'element, such as ("Lagrange", 2).'
        ) from None
    return given
