"""Outputs as terms on each body, with every overlap counted once."""

from functools import partial
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError, listing
from dolfinx_ddpgd.discretisation.conditions.boundaries import Boundary
from dolfinx_ddpgd.discretisation.forms.equations import adopted, entities, selector_of
from dolfinx_ddpgd.discretisation.forms.integrals import Term, checked_form, terms_of
from dolfinx_ddpgd.discretisation.pressure.cut_walls import pressure_offsets
from dolfinx_ddpgd.discretisation.pressure.levels import Levels
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.discretisation.regions.revolution import has_constant_y
from dolfinx_ddpgd.geometry import LiveField
from dolfinx_ddpgd.physics.conditions import Role
from dolfinx_ddpgd.physics.equations import Equations, unpacked
from dolfinx_ddpgd.physics.outputs import (
    Flux,
    Force,
    Functional,
    MeanPressure,
    Output,
    SpeciesOutput,
)

from .level_outputs import LevelOutput
from .reactions import reaction_integrals


class Functionals:
    """Turns outputs into terms, given the cells that each body owns."""

    def __init__(
        self, boundaries: dict[Body, Boundary], owned: dict[Body, Array], levels: Levels
    ) -> None:
        self._boundaries, self._owned, self._levels = boundaries, owned, levels

    def terms(self, name: str, output: Output) -> tuple[dict[Body, list[Term]], LevelOutput]:
        """An output's terms on each body, and what multiplies the amplitudes of the level."""
        if not isinstance(output, Output):
            raise InputError(
                f"The output {name!r} is a {type(output).__name__}. Use Flux, MeanPressure, "
                "PressureDrop, Force, WallShear, Functional, or an output of a species."
            )
        terms: dict[Body, list[Term]] = {body: [] for body in self._boundaries}
        of_level = LevelOutput(self._levels)
        for factor, part in output._terms():
            if isinstance(part, SpeciesOutput):
                continue
            integrals = (
                self._general(name, part)
                if isinstance(part, Functional)
                else self._on_faces(name, part)
            )
            for body, integral, chosen in integrals:
                scale = body.scope.value(factor, f"a factor of the output {name!r}")
                scale = scale if isinstance(part, MeanPressure) else scale * body.scope.depth
                scaled = integral.reconstruct(integrand=scale * integral.integrand())
                scaled = body.scope.weighted(scaled)
                if ufl.algorithms.extract_arguments(scaled.integrand()):
                    terms[body] += terms_of(scaled, chosen)
                if not extract_type(scaled.integrand(), LiveField):
                    of_level.add(body, scaled, chosen)
        return terms, of_level

    def _choose(self, body: Body, kind: str, selector: Any) -> Array:
        """The cells or facets that a selector chooses on a body's mesh.

        A selector need only make sense on one of the problem's meshes.
        """
        chosen, errors = [], []
        for member in (member for each in self._boundaries for member in each.members):
            geometry = member.physics.region.geometry
            try:
                found = getattr(geometry, kind)(selector)
            except InputError as error:
                errors.append(error)
            else:
                chosen.append(found if geometry._mesh is body.scope.mesh else found[:0])
        if not chosen:
            raise errors[0]
        return np.unique(np.concatenate(chosen))

    def _general(self, name: str, output: Functional) -> list[tuple[Body, Any, Array]]:
        """The integrals of a `Functional`, each with its body and its entities."""
        found = []
        covered: dict[int, list[Any]] = {}
        for body, boundary in self._boundaries.items():
            form = checked_form(_form_of(name, output, body), f"The output {name!r}")
            for index, integral in enumerate(adopted(body, form).integrals()):
                if not ufl.algorithms.extract_arguments(integral.integrand()):
                    raise InputError(f"The output {name!r} has a term with no field in it.")
                chosen = entities(
                    body,
                    integral,
                    self._owned[body],
                    boundary.sides(),
                    partial(self._choose, body),
                )
                found.append((body, integral, chosen))
                covered.setdefault(index, [selector_of(integral), 0])[1] += len(chosen)
        for selector, count in covered.values():
            if count == 0:
                raise _nowhere(name, selector)
        return found

    def _on_faces(self, name: str, output: Any) -> list[tuple[Body, Any, Array]]:
        """The integrals of a `Flux`, `MeanPressure` or `Force`, each with its body and sides."""
        crossings = self._crossings(output) if isinstance(output, Flux) else []
        chosen = [
            (body, self._sides(name, output, body, crossings), 1) for body in self._boundaries
        ]
        chosen = [each for each in chosen + crossings if len(each[1])]
        if not chosen:
            raise _nowhere(name, output.boundary)
        for body, sides, _ in chosen if isinstance(output, Force) else ():
            _check_direction(name, output, body, sides)
        if isinstance(output, MeanPressure) and all(b.on_axis(s).all() for b, s, _ in chosen):
            raise InputError(
                f"The output {name!r} is a mean over the axis, which has no area. Probe the "
                "pressure there, with solution.probe or solution.line."
            )
        faces = list(chosen)
        area = chosen[0][0].measured(lambda: sum(body.area(sides) for body, sides, _ in faces))
        others = []
        for index, (body, sides, sign) in enumerate(chosen if isinstance(output, Force) else ()):
            inner = np.isin(body.facets(sides), body.baffles) & body.traits.viscous
            direction = _direction(name, output, body)
            for offset, own in pressure_offsets(body, sides):
                push = offset * ufl.dot(body.scope.n, direction) * body.scope.ds
                others += [(body, integral, own) for integral in push.integrals()]
            if inner.any():
                others += reaction_integrals(body, sides[inner], direction)
                chosen[index] = (body, sides[~inner], sign)
        for body, sides, _ in chosen if isinstance(output, Force) else ():
            others += self._momentum_flux(name, output, body, sides)
        return others + [
            (body, integral, sides[np.isin(sides[:, 0], member.cells)])
            for body, sides, sign in chosen
            if len(sides)
            for member in body.members
            for integral in (
                sign * _integrand(name, output, body, member.physics, sides, area) * body.scope.ds
            ).integrals()
        ]

    def _momentum_flux(
        self, name: str, force: Force, body: Body, sides: Array
    ) -> list[tuple[Body, Any, Array]]:
        """The integrals ∫ ρ (u·n) u·d: the momentum that a fluid hands over where it crosses."""
        closed, scope, found = self._boundaries[body].sides_with(Role.CLOSED), body.scope, []
        sides = sides[~np.isin(body.facets(sides), body.facets(closed))]
        for member in (each for each in body.members if each.density is not None):
            if len(own := sides[np.isin(sides[:, 0], member.cells)]):
                crossing = body.just_inside(member.density, own) * ufl.dot(body.velocity, scope.n)
                along = ufl.dot(body.test["velocity"], _direction(name, force, body))
                found += [(body, each, own) for each in (crossing * along * scope.ds).integrals()]
        return found

    def _crossings(self, flux: Flux) -> list[tuple[Body, Array, int]]:
        """The sides of porous bodies against the fluid, each set with the sign of its flux.

        Darcy's velocity is exactly conservative there. That of Stokes is so only up to an error
        relative to the main flow, which would swamp a small permeate.
        """
        found = []
        for body in (each for each in self._boundaries if each.traits.porous):
            for other, sides in self._boundaries[body].interfaces.items():
                if other.traits.viscous and other.shares_mesh(body):
                    sides = sides[
                        np.isin(body.facets(sides), self._choose(body, "facets", flux.boundary))
                    ]
                    inner, outer = np.zeros(len(sides), bool), np.ones(len(sides), bool)
                    if flux.out_of is not None:
                        leaving = body.marked(self._choose(body, "cells", flux.out_of))
                        inner, outer = leaving[sides[:, 0]], leaving[body.across(sides)]
                    found += [(body, sides[inner & ~outer], 1), (body, sides[outer & ~inner], -1)]
        return found

    def _sides(
        self, name: str, output: Any, body: Body, crossings: list[tuple[Body, Array, int]]
    ) -> Array:
        """The sides of one body that count for an output, less those among ``crossings``."""
        boundary = self._boundaries[body]
        facets = self._choose(body, "facets", output.boundary)
        if not isinstance(output, Flux) and body.traits.porous:
            # Stresses on the interface are the fluid's to report. Darcy's pressure meets them only
            # up to an error relative to the drop across it, which can be far larger than they are.
            for other, sides in boundary.interfaces.items():
                if other.traits.viscous and other.shares_mesh(body):
                    facets = np.setdiff1d(facets, body.facets(sides))
        for porous, counted, _ in crossings:
            if porous.shares_mesh(body):
                facets = np.setdiff1d(facets, porous.facets(counted))
        sides = body.sides(facets, self._owned[body])
        if isinstance(output, MeanPressure) or len(sides) == 0:
            return sides
        facets = body.facets(sides)
        if isinstance(output, Flux) and output.out_of is not None:
            leaving = body.marked(self._choose(body, "cells", output.out_of))
            clear = leaving[sides[:, 0]] & ~leaving[body.across(sides)]
            settled = leaving[sides[:, 0]] != leaving[body.across(sides)]
        else:
            region = body.marked(body.region_cells)
            rim = region[sides[:, 0]] & ~region[body.across(sides)]
            free = body.marked(np.setdiff1d(body.region_cells, _brinkman_cells(body)))
            rim |= free[sides[:, 0]] & ~free[body.across(sides)]
            wall = np.isin(facets, body.facets(boundary.sides()))
            clear = wall | (rim & (body.traits.viscous or isinstance(output, Flux)))
            if isinstance(output, Flux):  # a membrane's two sides would cancel
                clear &= ~np.isin(facets, body.inner_membranes)
            settled = np.isin(facets, facets[clear])
        if not settled.all():
            cure = (
                "Give out_of, a selector of the cells on just one side of them."
                if isinstance(output, Flux)
                else "A force needs a wall, or the surface of a porous body."
            )
            where = body.geometry._describe_facets(np.unique(facets[~settled]))
            raise InputError(f"The output {name!r} has faces inside {body.name}: {where}. {cure}")
        return sides[clear]


def _form_of(name: str, output: Functional, body: Body) -> Any:
    """The form that a user's function gives for a body's fields."""
    try:
        return output.form(unpacked(body.test), body.scope.dx, body.scope.ds)
    except InputError:
        raise
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(
            f"The function of the output {name!r} failed ({error}). It gets (fields, dx, ds), "
            f"and the fields of {body.name} are {listing(body.test)}. For a species, use "
            "MeanConcentration, SpeciesFlux or a probe."
        ) from error


def _brinkman_cells(body: Body) -> Array:
    """The cells of those members of a fluid that are porous media too."""
    media = [each for each in body.members if "permeability" in each.positive]
    return np.concatenate([body.cells[:0], *(each.cells for each in media if body.traits.viscous)])


def _integrand(
    name: str, output: Any, body: Body, physics: Equations, sides: Array, area: Any
) -> Any:
    """The integrand of an output on faces: u·n, p/area, or −(σn)·direction."""
    scope, fields = body.scope, body.test
    if isinstance(output, Flux) and "velocity" in fields:
        return ufl.dot(fields["velocity"], scope.n)
    if isinstance(output, MeanPressure) and "pressure" in fields:
        return fields["pressure"] / area
    if isinstance(output, Force) and body.traits.flow:
        stress = body.just_inside(physics._stress(scope, fields), sides)
        return -ufl.dot(stress * scope.n, _direction(name, output, body))
    raise InputError(f"{body.name} has no {type(output).__name__}. Write {name!r} as a Functional.")


def _direction(name: str, force: Force, body: Body) -> Any:
    return body.scope.value(force.direction, f"the direction of {name!r}", (body.scope.dim,))


def _check_direction(name: str, force: Force, body: Body, sides: Array) -> None:
    cells = np.unique(sides[:, 0])
    if body.scope.revolved and has_constant_y(body, _direction(name, force, body), cells):
        raise InputError(
            f"The direction of {name!r} has a y component, but the force on a revolved body is "
            "along its axis. Give (1, 0); or write a radial load as a Functional."
        )


def _nowhere(name: str, selector: Any) -> InputError:
    return InputError(
        f"The output {name!r} is taken over {selector!r}, which is not in any region of the "
        "problem, or not on its boundary."
    )
