"""Scalings that free an operator from units, and from parameters that only scale its fields."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.affine import Affine
from dolfinx_ddpgd.core.parametric.ranges import Box
from dolfinx_ddpgd.core.parametric.weights import ONE, Atom, Weight, weigh
from dolfinx_ddpgd.offline.system import Port, Subdomain


@dataclass(frozen=True)
class Factored:
    """An operator as ``diag(left) · core · diag(right)``, with one weight for each field.

    A uniform viscosity or permeability ends up in the weights alone. The core is then constant,
    so one factorisation and one exact mode serve every parameter value.
    """

    core: Affine
    left: list[Weight]
    right: list[Weight]

    def core_of(self, operator: Affine) -> Affine:
        """The core of another operator with the same terms, as for another shape."""
        return _without(operator, self._pulled)

    def fits(self, subdomain: Subdomain, box: Box) -> bool:
        """Whether the weights only scale the fields of an operator that may have more terms."""
        blocks = _filled_blocks(subdomain, box) if self._pulled else []
        rests = (
            weight * (self.left[row] * self.right[column]) ** -1
            for weight, filled in blocks
            for row, column in np.argwhere(filled)
        )
        return not any(atom in self._pulled for each in rests for atom, _ in each.powers)

    @property
    def _pulled(self) -> set[Atom]:
        return {atom for each in self.left + self.right for atom, _ in each.powers}


def factored(subdomain: Subdomain, box: Box) -> Factored:
    """Take out of an operator every function of the parameters that only scales whole fields."""
    count, blocks = subdomain.fields.max() + 1, _filled_blocks(subdomain, box)
    left, right, pulled = [ONE] * count, [ONE] * count, set()
    for atom in sorted({atom for weight, _ in blocks for atom, _ in weight.powers}):
        powers = _field_powers(atom, blocks, count) if _never_zero(atom, box) else None
        if powers is not None:
            pulled.add(atom)
            scaled = [
                each * Weight.of(atom) ** p for each, p in zip(left + right, powers, strict=True)
            ]
            left, right = scaled[:count], scaled[count:]
    return Factored(_without(subdomain.operator, pulled), left, right)


def _filled_blocks(subdomain: Subdomain, box: Box) -> list[tuple[Weight, Array]]:
    """For each term of the operator, its weight and a mask of the pairs of fields that it joins."""
    members = sparse.csr_array(np.eye(subdomain.fields.max() + 1)[subdomain.fields])
    free = sparse.csr_array(members.T.multiply(~subdomain.fixed))
    parts = subdomain.operator.parts(box, box.sample(1, seed=0)[0])
    return [(weight, (free @ abs(matrix) @ members).toarray() > 0) for weight, matrix in parts]


def _without(operator: Affine, atoms: set[Atom]) -> Affine:
    if not atoms:
        return operator
    return operator.reweighted(
        lambda weight: Weight(tuple(pair for pair in weight.powers if pair[0] not in atoms))
    )


def _never_zero(atom: Atom, box: Box) -> bool:
    values = weigh([Weight.of(atom)], box, box.cover(64, seed=0))
    return bool((values * np.sign(values[0]) > 1e-14 * abs(values).max()).all())


def _field_powers(atom: Atom, blocks: list[tuple[Weight, Array]], count: int) -> list[float] | None:
    """Powers l, r such that the atom has the power lᵢ + rⱼ throughout block (i, j)."""
    edges = [
        (row, count + column, dict(weight.powers).get(atom, 0.0))
        for weight, filled in blocks
        for row, column in np.argwhere(filled).tolist()
    ]
    powers: dict[int, float] = {}
    for start in [*range(count, 2 * count), *range(count)]:
        powers.setdefault(start, 0.0)
        while found := [edge for edge in edges if (edge[0] in powers) != (edge[1] in powers)]:
            first, second, power = found[0]
            known, other = (first, second) if first in powers else (second, first)
            powers[other] = power - powers[known]
    if any(powers[row] + powers[column] != power for row, column, power in edges):
        return None
    return [powers[index] for index in range(2 * count)]


def energy_units(matrix: sparse.csr_array, fields: Array) -> Array:
    """The size of each dof that gives it unit energy, whatever the physical units.

    A dof with little or nothing on the diagonal, as a pressure, gets the energy of its Schur
    complement in the fields before it.
    """
    diagonal = abs(matrix.diagonal())
    mutual = abs(sparse.csr_array(matrix.multiply(matrix.T)))
    squares = np.zeros(len(fields))
    for _ in range(2):
        for field in np.unique(fields):
            energy = diagonal + mutual @ squares
            reached = (fields == field) & (squares == 0) & (energy > 0)
            squares[reached] = 1 / energy[reached]
    for field in np.unique(fields):
        known = squares[(fields == field) & (squares > 0)]
        squares[(fields == field) & (squares == 0)] = np.median(known) if len(known) else 1.0
    return np.sqrt(squares)


def with_level_units(subdomain: Subdomain, units: Array) -> Array:
    """The dofs of a level have no energy. They take the unit of the field before theirs."""
    units, fields = units.copy(), subdomain.fields
    for field in np.unique(fields[subdomain.levels]):
        units[fields == field] = np.median(units[fields == field - 1])
    return units


def rounding_scales(dofs: Array, units: Array, levels: Array) -> Array:
    """For each entry of columns of dofs, the size that it would have at its column's mean energy.

    A solver's error follows this, however small the entry itself is.
    """
    shares = units**-2.0 / max(len(units) - len(levels), 1)
    shares[levels] = 0
    scales = np.outer(abs(units), np.sqrt(shares @ dofs**2))
    scales[levels] = 0
    return scales


def port_units(subdomain: Subdomain, units: Array) -> tuple[dict[int, float], dict[int, float]]:
    """The typical size of the values on each port that a subdomain takes, and that it offers to.

    Both follow from ``units``, the typical size of each dof.
    """
    units, takes, offers = with_level_units(subdomain, units), subdomain.takes, subdomain.offers
    columns = subdomain.all_takes.power(2).T @ np.append(units**-2.0, units**2)
    rows = subdomain.all_offers.power(2) @ units**2
    by_take = np.split(columns, np.cumsum([each.matrix.shape[1] for each in takes], dtype=int))
    by_offer = np.split(rows, np.cumsum([each.matrix.shape[0] for each in offers], dtype=int))
    taken = {take.port: 1 / _typical(own) for take, own in zip(takes, by_take, strict=False)}
    pairs = zip(offers, by_offer, strict=False)
    return taken, {offer.port: _typical(own) for offer, own in pairs if offer.weight == ONE}


def _typical(squares: Array) -> float:
    """The root of the median of those that are positive, or 1."""
    positive = np.sort(squares[squares > 0])
    return float(np.sqrt(positive[len(positive) // 2])) if len(positive) else 1.0


def pooled_units(
    ports: list[Port], reports: Iterable[tuple[dict[int, float], dict[int, float]]]
) -> tuple[Array, Array]:
    """The unit of each port's unknowns, and of its equations.

    Kinds differ by powers of 256, so that a problem already in sensible units is not rescaled.
    """
    logs: dict[str, list[float]] = {port.kind: [] for port in ports}
    offered = np.zeros(len(ports))
    for takes, offers in reports:
        for port, unit in takes.items():
            logs[ports[port].kind].append(np.log2(unit))
        for port, unit in offers.items():
            offered[port] = max(offered[port], unit)
    means = np.array([np.mean(logs[port.kind] or [0.0]) for port in ports])
    unknowns = 2 ** (np.round(means[:1]) + 8 * np.round((means - means[:1]) / 8))
    return unknowns, np.where([port.constraint for port in ports], offered, unknowns)
