"""What a weak form is written in: a mesh, measures that take selectors, and the user's values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from dolfinx_ddpgd.core.errors import InputError


@dataclass(frozen=True, eq=False)
class Where:
    """A selector of cells or facets, which an integral carries as its subdomain data."""

    selector: Any = None

    def ufl_id(self) -> int:
        """The number by which UFL tells one piece of subdomain data from another."""
        return id(self)


class Measure(ufl.Measure):
    """A measure that is restricted by a selector, as in ``ds("outlet")``."""

    def __call__(self, selector: Any = None, **options: Any) -> Any:
        if selector is not None:
            options["subdomain_data"] = Where(selector)
        return super().__call__(**options) if options else self


class Scope:
    """What a weak form on one mesh is written with.

    A 2D mesh may stand for a 3D body: it is revolved about the x axis, or has a depth. A form is
    written alike for all of these, with `div` and `strains` for its vector fields. Every integral
    is then `weighted`, and outputs and given rates are converted by ``depth``.

    Attributes:
        mesh: The DOLFINx mesh.
        adopt: Moves the coefficients of a user's expression onto that mesh.
        by_cell: Turns an array with a row for each cell into UFL; it also takes a name for errors.
        revolved: Whether the mesh is half a section of a body of revolution, with the radius y.
        depth: What turns a rate or a force per unit depth into the whole one: UFL, by default 1.
            It is uniform, and so cancels in the equations.
        x: The spatial coordinate.
        n: The outward normal.
        dim: The dimension of space.
        dx: The measure of cells, which takes a selector.
        ds: The measure of boundary facets, which takes a selector.
    """

    def __init__(
        self,
        mesh: Any,
        adopt: Callable[[Any], Any],
        by_cell: Callable[[Any, str], Any],
        revolved: bool,
    ) -> None:
        self.mesh, self.adopt, self.by_cell, self.revolved = mesh, adopt, by_cell, revolved
        self.depth: Any = 1
        # An array becomes one coefficient, however often it is asked for.
        self._arrays: dict[int, tuple[Any, Any]] = {}
        self.x, self.n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
        self.dim: int = self.x.ufl_shape[0]
        self.dx, self.ds = Measure("dx", domain=mesh), Measure("ds", domain=mesh)

    def girth(self, y: Any) -> Any:
        """The weight of all integrals at a height y, as UFL or an array: 2πy if revolved, or 1."""
        return 2 * np.pi * y if self.revolved else 1

    def weighted(self, integral: Any) -> Any:
        """An integral over the mesh as one over the body that it stands for, per unit depth."""
        if not self.revolved:
            return integral
        y = self.x[1]("+") if integral.integral_type() == "interior_facet" else self.x[1]
        return integral.reconstruct(integrand=self.girth(y) * integral.integrand())

    def div(self, u: Any) -> Any:
        """∇·u, with the hoop strain u_y/y if the mesh is revolved."""
        return ufl.div(u) + self._hoop(u)

    def strains(self, u: Any, v: Any) -> Any:
        """∇ˢu:∇ˢv, with the product of the hoop strains if the mesh is revolved."""
        in_plane = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
        return in_plane + self._hoop(u) * self._hoop(v)

    def _hoop(self, u: Any) -> Any:
        return u[1] / self.x[1] if self.revolved else 0

    def value(self, given: Any, what: str, *shapes: tuple[int, ...]) -> Any:
        """A user's value as a UFL expression on this mesh.

        Args:
            given: Numbers, UFL, an array with a row for each cell, or a function of x that gives
                these.
            what: What messages call the value.
            shapes: The shapes that it may have; by default it is a scalar.
        """
        if callable(given) and not isinstance(given, ufl.core.expr.Expr):
            try:
                given = given(self.x)
            except (TypeError, AttributeError, ValueError, IndexError) as error:
                raise InputError(
                    f"The function for {what} failed ({error}). It gets the UFL coordinate x, with "
                    f"{self.dim} components: write it with ufl.sin, ufl.conditional and the like."
                ) from error
        shapes = shapes or ((),)
        if self._is_by_cell(given, what, shapes):
            if id(given) not in self._arrays:
                self._arrays[id(given)] = given, self.by_cell(given, what)
            given = self._arrays[id(given)][1]
        return shaped(given, what, shapes, self.adopt)

    def _is_by_cell(self, given: Any, what: str, shapes: tuple[tuple[int, ...], ...]) -> bool:
        """Whether a value has a row for each cell, and is not one vector or matrix for all."""
        if isinstance(given, ufl.core.expr.Expr | str) or getattr(given, "ndim", 1) == 0:
            return False
        if not isinstance(given, list | tuple) and not hasattr(given, "__array__"):
            return False
        if len(given) > max([3, *(shape[0] for shape in shapes if shape)]):
            return True
        # So few rows can be the components of a constant, or the cells of a tiny mesh.
        if (
            isinstance(given, np.ndarray)
            and given.shape not in shapes
            and given.shape[1:] in shapes
        ):
            raise InputError(
                f"The array for {what} has shape {given.shape}, which is ambiguous or wrong: one "
                f"value for all cells must be {_listed(shapes)}. For a value in each cell of so "
                "small a mesh, give geometry.cell_values(array)."
            )
        return False


def shaped(
    given: Any,
    what: str,
    shapes: tuple[tuple[int, ...], ...],
    adopt: Callable[[Any], Any] = lambda expression: expression,
) -> Any:
    """Numbers, nested tuples or UFL as a UFL expression, which must have one of ``shapes``."""

    def converted(item: Any) -> Any:
        if isinstance(item, list | tuple) or (isinstance(item, np.ndarray) and item.ndim):
            return ufl.as_tensor([converted(each) for each in item])
        if isinstance(item, ufl.core.expr.Expr):
            return adopt(item)
        if isinstance(item, str | bool) or not np.isfinite(float(item)):
            raise ValueError
        return ufl.as_ufl(float(item))

    try:
        expression = converted(given)
    except InputError:
        raise
    except (TypeError, ValueError, IndexError):
        raise InputError(
            f"Cannot use {given!r:.60} as {what}. Give finite numbers, UFL, or a function of x."
        ) from None
    if isinstance(expression, ufl.classes.Zero) and not expression.ufl_shape:
        return ufl.classes.Zero(shapes[0])
    if expression.ufl_shape not in shapes:
        raise InputError(
            f"The shape of {what} is {expression.ufl_shape or 'scalar'}, but must be "
            f"{_listed(shapes)}."
        )
    return expression


def _listed(shapes: tuple[tuple[int, ...], ...]) -> str:
    return " or ".join(str(shape or "scalar") for shape in shapes)
