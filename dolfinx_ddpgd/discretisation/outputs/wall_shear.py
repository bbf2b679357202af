"""The shear stress τ = −(I − n nᵀ) 2ν ∇ˢu n at the quadrature points of walls, as sampled fields.

A sampler is a constant matrix, but ν may hold parameters. So ν is split in two: the sampler takes a
*base* viscosity, and the output multiplies by ν/base (see `model.walls`). On a fixed mesh the base
is ν at the centre of the parameters. On one that moves, the samplers are made anew for each shape,
and the base is all of ν but a uniform factor.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from operator import add, and_
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.core.parametric.affine import Affine
from dolfinx_ddpgd.core.parametric.ranges import Box
from dolfinx_ddpgd.core.parametric.weights import ONE, Weight
from dolfinx_ddpgd.discretisation.coupling.overlaps import share_overlaps
from dolfinx_ddpgd.discretisation.forms.integrals import Term
from dolfinx_ddpgd.discretisation.forms.point_values import side_values
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.discretisation.regions.space import BodySpace
from dolfinx_ddpgd.discretisation.survey import Survey
from dolfinx_ddpgd.geometry import Window, frozen
from dolfinx_ddpgd.model.walls import wall_field_name
from dolfinx_ddpgd.offline.system import Sampler, block
from dolfinx_ddpgd.offline.walls import WallRecipe
from dolfinx_ddpgd.physics.outputs import Output, WallShear
from dolfinx_ddpgd.physics.splitting import uniform_terms

from .functionals import Functionals

# A viscosity may jump on a wall, so it is read this share of a cell inside the fluid.
_INSIDE = 1e-7


def has_wall_shear(output: Any) -> bool:
    """Whether any term of an output is a `WallShear`."""
    terms = output._terms() if isinstance(output, Output) else []
    return any(isinstance(term, WallShear) for _, term in terms)


def sheared_walls(found: Survey, outputs: Mapping[str, Output]) -> list["ShearedWall"]:
    """The wall of each output that is a `WallShear`. All ranks must call."""
    if not outputs:
        return []
    choice = WallChoice.of(found)
    return [ShearedWall(name, output, choice) for name, output in outputs.items()]


def with_sides_of(found: Survey, walls: list["ShearedWall"]) -> Survey:
    """The survey with some walls among its outputs' faces, whose edges a shape must not slide."""
    bodies = []
    for each in found.bodies:
        sides = [wall.sides[each.body] for wall in walls if each.body in wall.sides]
        terms = [Term(ONE, (), None, "exterior_facet", own, {}) for own in sides]
        bodies.append(replace(each, outputs=[*each.outputs, terms]))
    return replace(found, bodies=bodies)


class WallChoice(Functionals):
    """Finds the sides of a `WallShear`. They are those on which a `Force` would act."""

    @staticmethod
    def of(found: Survey) -> "WallChoice":
        """The choice among the flows of a problem. All ranks must call."""
        boundaries = {each.body: each.boundary for each in found.bodies if not each.species}
        return WallChoice(boundaries, share_overlaps(list(boundaries))[0], found.levels)

    def sides_on(self, body: Body, name: str, output: Output) -> Array:
        """The sides of one viscous body. Neither an axis nor a layer in a porous body has any."""
        sides = self._sides(name, output, body, [])
        return sides[np.isin(sides[:, 0], body.region_cells) & ~body.on_axis(sides)]

    def sides(self, name: str, output: WallShear) -> dict[Body, Array]:
        """The sides of each viscous body that has any."""
        found = {}
        for body in (each for each in self._boundaries if each.traits.viscous):
            sides = self.sides_on(body, name, output)
            if len(sides) and any("depth" in member.positive for member in body.members):
                raise InputError(
                    f"The output {name!r} is a WallShear, but {body.name} has depth=, so its flow "
                    "is a mean over the depth. On the floor the shear is 6νu/depth. A Functional "
                    "covers the whole depth, so for the mean integrate 6νu/(depth² × area). For "
                    "the side walls, mesh the chip in 3D."
                )
            if len(sides):
                found[body] = sides
        if not found:
            raise InputError(
                f"The output {name!r} is the WallShear on {output.boundary!r}, which no viscous "
                "flow touches. Choose a wall of a fluid, or its interface with a porous body."
            )
        return found


@dataclass(eq=False)
class _Stretch:
    """The sides of a wall that belong to one body.

    Attributes:
        span: The numbers of their points among all of the wall's.
    """

    body: Body
    sides: Array
    degree: int
    span: slice

    def areas(self) -> Array:
        """The area that each point stands for, on the mesh as it lies now."""
        return self.body.rule(self.sides, self.degree).weights.ravel()

    def viscosity(self) -> Affine:
        """ν at each point, on the mesh as it lies now."""
        self._window.follow()
        cell = self.body.whole_mesh.nodes.cell
        points = cell.facet_quadrature(self.degree)[0]
        points = points + _INSIDE * (cell.centre - points)

        def placed(own: Array, values: Array) -> Array:
            whole = np.zeros((len(own), points.shape[1]))
            whole[own] = values[..., 0]
            return whole.ravel()

        terms = (
            side_values(nu, self._window, self.sides[own], points).map(partial(placed, own))
            for nu, own in self._members
        )
        return reduce(add, terms)

    @cached_property
    def uniform(self) -> Weight:
        """The factor that all terms of ν share."""
        nu = self.viscosity()
        weights = [weight for weight, values in nu.terms.items() if values.any()]
        weights += [each.weight for each in nu.remainders]
        return Weight(tuple(sorted(reduce(and_, (set(each.powers) for each in weights)))))

    @cached_property
    def _window(self) -> Window:
        return self.body.window(self.sides[:, 0])

    @cached_property
    def _members(self) -> list[tuple[Any, Array]]:
        """The viscosity of each member on the wall, and the marks of its sides."""
        marks = ((each, np.isin(self.sides[:, 0], each.cells)) for each in self.body.members)
        return [(frozen(each.positive["viscosity"]), own) for each, own in marks if own.any()]


class ShearedWall:
    """The wall of one output that is a `WallShear`. Every rank knows all of it.

    Args:
        name: That of the output.
        output: A `WallShear`, perhaps with a factor.
        choice: Finds its sides.

    Attributes:
        sides: The wall's sides in each body.
        weight: The parametric part of the output's factor.
    """

    def __init__(self, name: str, output: Output, choice: WallChoice) -> None:
        (factor, shear), *others = output._terms()
        if others:
            raise InputError(
                f"The output {name!r} adds a WallShear to another term, but a WallShear is not "
                "linear in the flow. Report each as an output, and combine their values."
            )
        assert isinstance(shear, WallShear)
        terms = uniform_terms(factor, f"the factor of the WallShear {name!r}")
        (self.weight,) = terms or [ONE]
        self._factor = float(terms.get(self.weight, 0))
        self.name, self.statistic, self.sides = name, shear.statistic, choice.sides(name, shear)
        first = next(iter(self.sides))
        self._dim, self._moves = first.geometry.dim, first.moves
        order = max(body.physics._elements["velocity"].embedded_superdegree for body in self.sides)
        # The rule integrates τ exactly on flat faces. On edges, where points are cheap, it has one
        # more, which lies nearer to a maximum at the wall's end.
        self._degree = 2 * order if self._dim == 2 else 2 * max(order - 1, 1)
        self._stretches, start = {}, 0
        for body, sides in self.sides.items():
            span = slice(start, start := start + body.rule(sides, self._degree).weights.size)
            self._stretches[body] = _Stretch(body, sides, self._degree, span)

    def wall(self, place: int, box: Box, shown: Mapping[Body, Array]) -> WallRecipe:
        """What a model needs of the wall. The mesh must lie as it does at the centre of the box.

        Args:
            place: The output's index among all.
            box: All parameters.
            shown: The cells of each body's patch, in the order of the patches.
        """
        self._box, self._shares = box, self._area_shares()
        self.follow(box.named(box.centre))
        viscosity, sides = Affine.of(np.zeros(len(self._shares))), []
        for body, stretch in self._stretches.items():
            base, padding = (
                self._bases[body],
                (stretch.span.start, len(self._shares) - stretch.span.stop),
            )
            if self._moves:
                rest = Affine.of(0 * base, [(stretch.uniform, np.ones(len(base)))])
            else:
                rest = stretch.viscosity().map(partial(np.multiply, 1 / base))
            viscosity += rest.map(partial(np.pad, pad_width=padding))
            cells, facets = stretch.sides.T
            patch = np.full(len(cells), list(shown).index(body))
            sides.append(np.c_[patch, np.searchsorted(shown[body], cells), facets])
        where = (self.name, place, self.statistic, self._dim, np.vstack(sides), self._degree)
        return WallRecipe(*where, self._shares, viscosity, self.weight, self._factor)

    def follow(self, values: Mapping[str, float]) -> None:
        """Measure the wall in the shape that it has now, which is that of some values."""
        box, self._bases = self._box, {}
        for body, stretch in self._stretches.items():
            uniform = stretch.uniform if self._moves else ONE
            base = stretch.viscosity().reweighted(partial(Weight.__mul__, uniform**-1))
            self._bases[body] = base.at(box, box.point(values))
        self._growth = self._area_shares() / self._shares

    def sampler(
        self,
        space: BodySpace,
        patch: int,
        labels: Array,
        part: int,
        axes: sparse.csr_array,
        span: slice,
    ) -> Sampler | None:
        """The sampler of the wall's field in one part, or None if the part has none of the wall.

        Args:
            space: This rank's space of the part's body.
            patch: The number of that body.
            labels: The part that owns each cell of the whole mesh.
            part: The index of the part.
            axes: From the dofs of some parts to those of the space.
            span: The columns of this part's dofs in ``axes``.
        """
        stretch = self._stretches.get(space.body)
        if stretch is None or not (own := labels[stretch.sides[:, 0]] == part).any():
            return None
        points = np.flatnonzero(own.repeat(len(self._bases[space.body]) // len(own)))
        nodes, scales = stretch.span.start + points, self._bases[space.body][points, None]
        if self._moves and self.statistic == "mean":
            scales = scales * np.c_[np.ones(len(nodes)), self._growth[nodes]]
        rates = _shear_rates(space, stretch.sides[own], self._degree, -scales)
        matrix = block(sparse.csr_array(rates @ axes), slice(0, rates.shape[0]), span)
        return Sampler(wall_field_name(self.name), patch, nodes, matrix, self._shares[nodes])

    def _area_shares(self) -> Array:
        areas = np.concatenate([each.areas() for each in self._stretches.values()])
        return areas / areas.sum()


def _shear_rates(space: BodySpace, sides: Array, degree: int, scales: Array) -> sparse.csr_array:
    """The matrix from the dofs to P (∇u + ∇uᵀ) n, with P = I − n nᵀ, at the points of some sides.

    Each point has the vector once for each entry in its row of ``scales``, and times that entry.
    """
    rule, field, dim = space.rule(sides, degree), space.fields["velocity"], space.mesh.dim
    cells, normals = rule.cells.ravel(), rule.normals.reshape(-1, dim)
    gradients = field.nodes.basis.gradients(rule.references.reshape(-1, dim))
    gradients = gradients @ rule.inverse_jacobians.reshape(-1, dim, dim)
    along = np.eye(dim) - normals[:, :, None] * normals[:, None]
    blocks = np.einsum("pmc,pc,pab->pamb", gradients, normals, along, optimize=True)
    blocks += np.einsum("pac,pmc,pb->pamb", along, gradients, normals, optimize=True)
    entries = scales[:, :, None] * blocks.reshape(len(cells), 1, -1)
    columns = field.rows(field.nodes.cells[cells].ravel()).reshape(len(cells), 1, -1)
    columns = columns.repeat(scales.shape[1] * dim, axis=1)
    starts = np.arange(0, columns.size + 1, columns.shape[2])
    shape = (len(starts) - 1, field.sampler.shape[0])
    matrix = sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape=shape)
    return sparse.csr_array(matrix @ field.sampler)
