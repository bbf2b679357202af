"""From physics and outputs to a system of plain matrices, of which a rank makes its own share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import accumulate, pairwise

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.ranges import Box, Range, union
from dolfinx_ddpgd.core.parametric.weights import Weight
from dolfinx_ddpgd.core.runtime.ranks import Ranks
from dolfinx_ddpgd.core.storage.digest import digest
from dolfinx_ddpgd.offline.nonlinear.stages import Nonlinear, Nonlinearity
from dolfinx_ddpgd.offline.parallel.resources import Plan
from dolfinx_ddpgd.offline.system import Family, Port, Recipe, System
from dolfinx_ddpgd.physics.equations import Equations
from dolfinx_ddpgd.physics.outputs import Output
from dolfinx_ddpgd.physics.parameter import ranges_in

from .agreement import fingerprint
from .conditions.constraints import constraints_of
from .conditions.spurious_modes import has_cramped_pressures, tie_spurious_modes
from .coupling.coupled import Coupled
from .coupling.halos import link_parts, unlinked
from .coupling.links import link, open_faces
from .coupling.permeation import add_membranes
from .coupling.resistances import add_resistors
from .nonlinear.terms import Device
from .outputs.periodic_drains import idle_drains
from .outputs.singular_shear import singularities
from .outputs.wall_layers import layer_doubts
from .outputs.wall_shear import has_wall_shear, sheared_walls, with_sides_of
from .patches import patch_of
from .pressure.gauges import add_gauge
from .reach import reach
from .regions.parts import Part, labels_of
from .regions.space import BodySpace
from .shape.mover import Mover
from .subdomains import Assembly
from .survey import Survey, survey


class Discrete:
    """A discretised problem. Making it checks it and compiles its forms; all ranks must do so.

    Attributes:
        system: The subdomains and the ports between them, at the centre of the shape's parameters
            if there are any. A rank can assemble only its own.
        family: The systems of all shapes.
        open_gauges: The ports of the pressure levels that a component leaves to its layout.
        warnings: What the user must be told of the outputs and the mesh.
    """

    def __init__(
        self, physics: Sequence[Equations], outputs: Mapping[str, Output], ranks: Ranks
    ) -> None:
        sheared = {name: each for name, each in outputs.items() if has_wall_shear(each)}
        linear = {name: each for name, each in outputs.items() if name not in sheared}
        self._ranks, found = ranks, survey(physics, linear, ranks)
        self._sheared = sheared_walls(found, sheared)
        moves = found.bodies[0].body.moves
        self._mover = Mover(with_sides_of(found, self._sheared), ranks) if moves else None
        self.warnings = singularities(found, self._sheared)
        self.warnings += layer_doubts(found, linear, self._sheared) + idle_drains(found)
        found = replace(found, notes=(*found.notes, *self.warnings))
        self._survey = found = found.measured()
        self.open_gauges = [gauge.port for gauge in found.levels.gauges if gauge.is_open]
        dim = found.bodies[0].body.geometry.dim
        self._expected = [
            each.body.likely_dofs(len(p.cells)) for each in found.bodies for p in each.parts
        ]
        own = Plan.for_sizes(self._expected, dim, ranks.size).subdomains_of(ranks.rank)
        self._is_linear = not any(each.nonlinear_data() for each in found.bodies)
        own = own if self._is_linear else list(range(len(self._expected)))  # each solves the whole
        starts = list(accumulate((len(each.parts) for each in found.bodies), initial=0))
        by_body = [_among(own, *pair) for pair in pairwise(starts)]
        cells = [reach(found, *pair) for pair in zip(found.bodies, by_body, strict=True)]
        coupled, self._body_ports = _coupled(found, _spaces(found, cells))
        shape = self._mover.box.ranges if self._mover else ()
        factors = (each.weight.ranges for each in self._sheared)
        self._live_ranges = union(*(each.nonlinear_ranges() for each in found.bodies))
        self._box = _box(found, coupled, union(shape, self._live_ranges, *factors), ranks)
        on_patches, names = {each.body: each.shown for each in found.bodies}, list(outputs)
        self._walls = tuple(
            each.wall(names.index(each.name), self._box, on_patches) for each in self._sheared
        )

        ports, self._cut = list(self._body_ports), []
        for number, (each, indices) in enumerate(zip(found.bodies, by_body, strict=True)):
            labels = labels_of(each.body, each.parts)
            terms, shown = each.operator + each.load, labels[each.shown]
            parts = link_parts(coupled[number], terms, each.parts, indices, ports)
            ours, subdomains = np.isin(shown, indices), starts[number] + shown
            patch = patch_of(coupled[number].space, each.shown, subdomains, ours, ranks)
            patch = self._mover.moving(patch, each.shown, self._box) if self._mover else patch
            if len(each.layer):
                patch = replace(patch, layer=np.flatnonzero(np.isin(each.shown, each.layer)))
            where = (patch, labels, parts, starts[number], self._sheared)
            self._cut.append(Assembly(found, number, coupled[number], *where))
        # The uncut system of the shape that the mesh has now, if it has been made.
        self._latest: dict[tuple[float, ...], System] = {}
        self.system = self._cut_system(self._cut, ports)
        weights = tuple(self._mover.displacements.terms) if self._mover else ()
        self.family = Family(shape, self._cut_at, self._uncut_at, weights, self._fingerprint)

    @cached_property
    def uncut(self) -> System:
        """The same problem with each body as one subdomain. This rank can assemble all of them."""
        return self._system(self.whole_bodies, self._body_ports, Ranks())

    @cached_property
    def whole_bodies(self) -> list[Assembly]:
        """For each body, what assembles its subdomain of `uncut`."""
        is_cut = any(len(each.parts) > 1 for each in self._survey.bodies)
        if not is_cut and all(each.parts for each in self._cut):
            return self._cut
        bodies = [each.body for each in self._survey.bodies]
        coupled = [each.coupled for each in self._cut]
        if any(len(each.space.cells) < len(each.body.cells) for each in coupled):
            if self._mover:  # so that the dofs are tied as in the parts
                self._mover.move(self._box.named(self._box.centre))
            coupled, _ = _coupled(self._survey, _spaces(self._survey, [b.cells for b in bodies]))
        found: list[Assembly] = []
        for body, each, cut in zip(bodies, coupled, self._cut, strict=True):
            parts = {0: unlinked(each.space, Part(body.name, body.cells, body.cells))}
            labels = np.minimum(cut.labels, 0)
            found.append(
                replace(cut, coupled=each, labels=labels, parts=parts, first_label=len(found))
            )
        return found

    def _fingerprint(self) -> str:
        data = [pair for each in self._survey.bodies for pair in each.data()]
        return digest(fingerprint(data), self._mover.displacements if self._mover else None)

    def _cut_at(self, values: Mapping[str, float]) -> System:
        if not self.family.ranges:
            return self.system
        found, coupled, ports = self._moved(self._cut, values, audited=True)
        assemblies = []
        for old, each, own in zip(self._cut, found.bodies, coupled, strict=True):
            parts = link_parts(own, each.operator + each.load, each.parts, list(old.parts), ports)
            assemblies.append(old.moved(found, own, parts))
        return self._cut_system(assemblies, ports)

    def _uncut_at(self, values: Mapping[str, float], audited: bool) -> System:
        if not self.family.ranges:
            return self.uncut
        key = audited, *(values[each.name] for each in self._shaping)
        if key not in self._latest:
            found, coupled, ports = self._moved(self.whole_bodies, values, audited)
            pairs = zip(self.whole_bodies, coupled, strict=True)
            assemblies = [old.moved(found, own, old.parts) for old, own in pairs]
            self._latest[key] = self._system(assemblies, ports, Ranks())
        return self._latest[key]

    @cached_property
    def _shaping(self) -> tuple[Range, ...]:
        """The parameters for which a moved system holds: the shape's, and those in wall fields."""
        bodies = (body for wall in self._sheared for body in wall.sides)
        viscosities = (each.positive["viscosity"] for body in bodies for each in body.members)
        return union(self.family.ranges, *map(ranges_in, viscosities))

    def _moved(
        self, assemblies: list[Assembly], values: Mapping[str, float], audited: bool
    ) -> tuple[Survey, list[Coupled], list[Port]]:
        """Move the mesh, and redo all that depends on it in the spaces of some assemblies."""
        assert self._mover is not None
        self._latest.clear()
        self._mover.move(values, checked=audited)
        spaces = [each.coupled.space for each in assemblies]
        for space in spaces:
            space.follow()
        for wall in self._sheared:
            wall.follow(values)
        found = self._survey.measured(audited)
        return found, *_coupled(found, spaces, are_tied=True)

    def _cut_system(self, assemblies: list[Assembly], ports: list[Port]) -> System:
        system = self._system(assemblies, ports, self._ranks)
        pairs = zip(system.recipes, self._expected, strict=True)
        return replace(system, recipes=[replace(each, expected=size) for each, size in pairs])

    def _system(self, assemblies: list[Assembly], ports: list[Port], ranks: Ranks) -> System:
        system = replace(_linear_system(assemblies, ports, self._box, ranks), walls=self._walls)
        if self._is_linear:
            return system

        def terms(values: Mapping[str, float]) -> Nonlinear:
            return self._device.at(assemblies, sum(port.equations for port in ports), values)

        bodies = self._survey.bodies
        outputs = {index for each in bodies for index in each.inertial_outputs}
        outputs |= {reading.number for each in bodies for reading in each.readings}
        fronts = tuple(name for each in bodies if each.species for name in each.body.trial)
        return replace(
            system, nonlinear=Nonlinearity(self._live_ranges, (*outputs,), fronts, terms)
        )

    @cached_property
    def _device(self) -> Device:
        return Device(self.whole_bodies)


def _among(labels: list[int], start: int, stop: int) -> list[int]:
    """Those of some subdomains that are in a range, counted from its start."""
    return [label - start for label in labels if start <= label < stop]


def _spaces(found: Survey, cells: list[Array]) -> list[BodySpace]:
    """The dofs of each body in some of its cells."""
    spaces = []
    for each, own in zip(found.bodies, cells, strict=True):
        beside = [term.entities[:, 2] for term in each.operator if term.one_sided]
        spaces.append(BodySpace(each.body, own, np.concatenate([own[:0], *beside])))
    return spaces


def _coupled(
    found: Survey, spaces: list[BodySpace], are_tied: bool = False
) -> tuple[list[Coupled], list[Port]]:
    """Each space with its constraints, and the ports between the bodies."""
    coupled, ports = {}, list(found.gauge_ports)
    for each, space in zip(found.bodies, spaces, strict=True):
        body, boundary = each.body, each.boundary
        coupled[body] = Coupled(space, boundary, constraints_of(space, boundary, each.essentials))
        if has_cramped_pressures(body) and not are_tied:
            tie_spurious_modes(space, boundary, coupled[body].constraints)
        add_membranes(coupled[body], each.essentials, found.levels)
    add_resistors(found.resistors, found.levels, coupled, ports)
    for taker in coupled.values():
        open_faces(taker, found.levels)
        for other, sides in taker.boundary.interfaces.items():
            link(taker, coupled[other], sides, ports, found.levels)
    for gauge in found.levels.gauges:
        add_gauge(gauge, coupled, ports)
    return list(coupled.values()), ports


def _linear_system(assemblies: list[Assembly], ports: list[Port], box: Box, ranks: Ranks) -> System:
    """The system of the parts that all ranks' assemblies have."""
    found, counts = assemblies[0].survey, {}
    for each in assemblies:
        for index, part in each.parts.items():
            owned = np.count_nonzero(each.owners[part.dofs] == index)
            counts[each.number, index] = len(part.dofs), int(owned)
    counts = dict(sorted(pair for share in ranks.gather_large(counts) for pair in share.items()))
    recipes = [
        Recipe(size, partial(assemblies[number].subdomain, index))
        for (number, index), (size, _) in counts.items()
    ]

    def prepare(labels: list[int]) -> None:
        for each in assemblies:
            each.assemble([index for index in each.parts if each.first_label + index in labels])

    return System(
        box,
        recipes,
        ports,
        tuple(found.of_level),
        tuple(each.patch for each in assemblies),
        sum(owned for _, owned in counts.values()),
        assemblies[0].coupled.space.mesh.dim,
        found.audit,
        found.notes,
        prepare,
    )


def _box(found: Survey, coupled: list[Coupled], others: Sequence[Range], ranks: Ranks) -> Box:
    """The box of all parameters that act in the forms and conditions, and some others."""
    terms = []
    for body in found.bodies:
        for form in (body.operator, body.load, *body.outputs):
            terms += form
    sums = [*(each.constraints.values for each in coupled), *found.of_level.values()]
    weights = [each for each in found.levels.amplitudes if isinstance(each, Weight)]
    sums += [operator for each in coupled for operator in each.operators]
    weights += [term.weight for term in terms]
    weights += [weight for each in found.resistors for weight in each.terms]
    own = union(*(each.ranges for group in (terms, sums, weights) for each in group))
    if found.bodies[0].body.moves:  # a value may have no effect in just this shape
        given = (each.value for body in found.bodies for each, _ in body.essentials)
        own = union(own, *map(ranges_in, given))
    return Box(union(others, *ranks.exchange(own)))
