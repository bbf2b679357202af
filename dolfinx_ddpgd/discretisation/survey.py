"""What every rank knows of the whole problem: its cells, walls and forms, but none of its dofs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.core.parametric.affine import Affine
from dolfinx_ddpgd.core.parametric.ranges import Range, union
from dolfinx_ddpgd.core.runtime.ranks import Ranks
from dolfinx_ddpgd.offline.audit import Audit
from dolfinx_ddpgd.offline.system import Port
from dolfinx_ddpgd.physics.equations import Equations
from dolfinx_ddpgd.physics.outputs import Output
from dolfinx_ddpgd.physics.parameter import ranges_in

from .agreement import agree_on_data, agree_on_regions
from .conditions.boundaries import Boundary, boundaries_of
from .conditions.constraints import essentials_of
from .conditions.resistors import Resistor, resistors_of
from .conditions.velocity_conditions import Wanted
from .coupling.overlaps import (
    check_all_coupled,
    check_velocity_coupling,
    in_porous_regions,
    share_overlaps,
)
from .forms.equations import equation_terms
from .forms.integrals import Term
from .nonlinear.inertia import InertiaTerms, inertia_terms
from .nonlinear.osmosis import Osmosis, osmoses_of
from .nonlinear.species import SpeciesTerms, species_bodies, species_terms
from .nonlinear.species_outputs import Reading, readings_of
from .outputs.audit import MassAudit
from .outputs.functionals import Functionals
from .outputs.level_outputs import LevelOutput
from .pressure.levels import Levels
from .pressure.pieces import pieces_of
from .regions.bodies import bodies_of
from .regions.body import Body
from .regions.parts import Part, parts_of
from .shape.morphing import check_one_shape


@dataclass(frozen=True, eq=False)
class BodySurvey:
    """One body with its conditions and forms. These no longer change with the user's objects.

    Attributes:
        essentials: Its essential conditions, each with its sides.
        operator: The terms of its bilinear form.
        load: The terms of its linear form.
        outputs: The terms of each output on this body.
        shown: The cells on which it reports its fields.
        layer: Those of its cells in which it reaches into a porous body.
        inertia: The terms of a fluid's inertia.
        inertial_outputs: What that adds to some outputs, by their numbers.
        species: For a species, its terms in the flow.
        osmoses: The membranes that it acts on.
    """

    body: Body
    boundary: Boundary
    essentials: Wanted
    operator: list[Term]
    load: list[Term]
    outputs: list[list[Term]]
    shown: Array
    layer: Array
    parts: list[Part]
    inertia: InertiaTerms
    inertial_outputs: dict[int, list[Term]]
    species: SpeciesTerms | None = None
    osmoses: Sequence[Osmosis] = ()

    @property
    def readings(self) -> Sequence[Reading]:
        """A species' share of the outputs."""
        return self.species.readings if self.species else ()

    def nonlinear_data(self) -> list[tuple[Any, Array]]:
        """The expressions in all that depends on the solution, each with its entities."""
        terms = [*self.inertia.residual, *chain(*self.inertial_outputs.values())]
        found = []
        if self.species:
            terms += self.species.advection + self.species.load
            walls = self.species.walls
            found = [(value, walls.sides[at]) for value, at in walls.rejections + walls.uptakes]
            found += [(each.coefficient, walls.sides[each.places]) for each in self.osmoses]
            found += [(each.factor, walls.sides[each.places]) for each in self.readings]
        return found + [(each.integrand, each.entities) for each in terms]

    def nonlinear_ranges(self) -> tuple[Range, ...]:
        """The parameters in all that depends on the solution."""
        weights = (each.weight.ranges for each in chain(*self.inertial_outputs.values()))
        return union(*weights, *(ranges_in(each) for each, _ in self.nonlinear_data()))

    def data(self) -> list[tuple[Any, Array]]:
        """The expressions of its conditions and forms, each with its entities."""
        terms = chain(self.operator, self.load, *self.outputs)
        given = [(each.value, sides) for each, sides in self.essentials]
        return given + self.nonlinear_data() + [(each.integrand, each.entities) for each in terms]


@dataclass(frozen=True, eq=False)
class Survey:
    """A checked problem, from which any of its subdomains can be discretised.

    Attributes:
        bodies: Fluids come first, and species last.
        gauge_ports: The ports of the pressure levels, which are the first of all ports.
        notes: What was chosen for the user.
        of_level: For each output, by name, the vector that multiplies the amplitudes of the level.
        audit: The fluxes that a solution must have, if they are to be checked.
    """

    bodies: list[BodySurvey]
    levels: Levels
    resistors: list[Resistor]
    gauge_ports: list[Port]
    level_outputs: dict[str, LevelOutput]
    mass: MassAudit
    notes: tuple[str, ...]
    of_level: dict[str, Affine] = field(default_factory=dict)
    audit: Audit | None = None

    def measured(self, audited: bool = True) -> "Survey":
        """The survey with ``of_level``, and perhaps ``audit``, for the mesh as it lies now."""
        of_level = {name: each.total() for name, each in self.level_outputs.items()}
        return replace(self, of_level=of_level, audit=self.mass.audit() if audited else None)


def survey(physics: Sequence[Equations], outputs: Mapping[str, Output], ranks: Ranks) -> Survey:
    """Check a problem, split its forms, and cut it into parts. All ranks must call."""
    check_one_shape(physics)
    agree_on_regions(physics, ranks)
    if all(each._traits.carried for each in physics):
        raise InputError(
            "A Transport needs a flow. Add one; or for diffusion alone, use Equations."
        )
    bodies, notes = bodies_of([each for each in physics if not each._traits.carried], ranks)
    boundaries = boundaries_of(bodies)
    essentials = {body: essentials_of(body, each) for body, each in boundaries.items()}
    check_all_coupled(boundaries)
    owned, shown = share_overlaps(bodies)

    ports: list[Port] = []
    pieces = pieces_of(boundaries, owned)
    resistors = resistors_of(boundaries, owned)
    levels = Levels(pieces, resistors, ports)
    functionals = Functionals(boundaries, owned, levels)
    terms = {name: functionals.terms(name, output) for name, output in outputs.items()}
    mass = MassAudit(boundaries, pieces, owned, levels.gauges)

    surveys = []
    for body, boundary in boundaries.items():
        parts = parts_of(body)
        check_velocity_coupling(body, boundary, parts)
        own = [each[body] for each, _ in terms.values()]
        linear = [[term for term in each if not term.is_live] for each in own]
        live = {k: found for k, each in enumerate(own) if (found := [t for t in each if t.is_live])}
        forms = *equation_terms(body, boundary, levels), linear
        cells = shown[body], in_porous_regions(body, bodies), parts
        surveys.append(
            BodySurvey(body, boundary, essentials[body], *forms, *cells, inertia_terms(body), live)
        )
    carried = species_bodies([each for each in physics if each._traits.carried], bodies, ranks)
    surveys += _species_surveys(carried, boundaries, levels, outputs)
    agree_on_data([pair for each in surveys for pair in each.data()], ranks)
    of_level = {name: vector for name, (_, vector) in terms.items()}
    return Survey(surveys, levels, resistors, ports, of_level, mass, tuple(notes))


def _species_surveys(
    bodies: list[Body], flows: dict[Body, Boundary], levels: Levels, outputs: Mapping[str, Output]
) -> list[BodySurvey]:
    """The surveys of the species that some flows carry. All ranks must call."""
    boundaries = {body: boundaries_of([body])[body] for body in bodies}
    species = {body: species_terms(body, each, flows) for body, each in boundaries.items()}
    readings = readings_of(outputs, species, [each for each in flows if each.traits.viscous])
    osmoses = osmoses_of(flows, species)
    return [
        BodySurvey(
            body,
            boundary,
            essentials_of(body, boundary),
            *equation_terms(body, boundary, levels),
            outputs=[[] for _ in outputs],
            shown=body.cells,
            layer=body.cells[:0],
            parts=parts_of(body),
            inertia=InertiaTerms([], []),
            inertial_outputs={},
            species=replace(species[body], readings=readings[body]),
            osmoses=osmoses[body],
        )
        for body, boundary in boundaries.items()
    ]
