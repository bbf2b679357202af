"""A coupled system as one subdomain: for a monolithic solve, and for components."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.affine import Affine, Remainder
from dolfinx_ddpgd.core.parametric.weights import ONE, Weight
from dolfinx_ddpgd.offline.system import (
    Offer,
    Port,
    Recipe,
    Sampler,
    Subdomain,
    System,
    Take,
    padded,
)

from .scaling import energy_units, pooled_units, port_units, with_level_units


def monolithic(system: System) -> System:
    """The same problem, with one subdomain and no ports."""
    if len(system.recipes) == 1 and not system.ports:
        return system
    size = sum(recipe.size for recipe in system.recipes)
    return replace(system, recipes=[Recipe(size, lambda: merged(system))], ports=[], prepare=None)


def merged(system: System, open_ports: Sequence[int] = (), name: str = "the whole") -> Subdomain:
    """A coupled system as one subdomain, in which the ports' equations are rows of the operator.

    Its dofs are those of all subdomains, and then the values of the ports that do not stay open.
    The open ports are numbered anew, in the order given.
    """
    parts, box = [recipe.assemble() for recipe in system.recipes], system.box
    units = [
        with_level_units(part, energy_units(part.operator.at(box, box.centre), part.fields))
        for part in parts
    ]
    port_unit, _ = pooled_units(system.ports, map(port_units, parts, units))
    closed = {i: port for i, port in enumerate(system.ports) if i not in open_ports}
    sizes = [part.size for part in parts] + [port.equations for port in closed.values()]
    starts = np.append(0, np.cumsum(sizes))
    size, port_start = int(starts[-1]), dict(zip(closed, starts[len(parts) :], strict=False))
    square = (size, size)
    constant = [
        _placed(_own_block(port), port_start[i], port_start[i], square)
        for i, port in closed.items()
    ]
    operators, loads, values, fixed, fields = [], [], [], [], []
    takes: list[Take] = []
    offers: list[Offer] = []
    outputs: dict[int, Affine] = {}
    samplers: list[Sampler] = []
    count = 0
    for part, start in zip(parts, starts, strict=False):
        # A dof that a closed port sets becomes an unknown, with the equation u − E x = value.
        tied = np.zeros(part.size, dtype=bool)
        for take in part.takes:
            if take.port not in closed:
                matrix = _placed(take.matrix, start, 0, (size, take.matrix.shape[1]))
                takes.append(Take(open_ports.index(take.port), matrix.tocsr(), take.as_load))
                continue
            rows = part.fixed != take.as_load
            tied |= part.fixed & (np.diff(take.matrix.indptr) > 0) & rows
            constant.append(
                _placed(-_masked(take.matrix, rows), start, port_start[take.port], square)
            )
        for offer in part.offers:
            if offer.port in closed:
                block = _placed(-offer.matrix, port_start[offer.port], start, square)
                operators.append(Affine({offer.weight: block}))
            else:
                matrix = _placed(offer.matrix, 0, start, (offer.matrix.shape[0], size))
                offers.append(Offer(open_ports.index(offer.port), matrix.tocsr(), offer.weight))
        constant.append(_placed(sparse.diags(1.0 * tied), start, start, square))
        operators.append(_embedded_operator(part, start, size))
        loads += [
            _embedded(part.load, start, size, ~part.fixed),
            _embedded(part.values, start, size, tied),
        ]
        values.append(_embedded(part.values, start, size, ~tied))
        for index, output in part.outputs.items():
            share = _embedded(output, start, size, np.ones(part.size, dtype=bool))
            outputs[index] = outputs[index] + share if index in outputs else share
        for sampler in part.samplers:
            matrix = _placed(sampler.matrix, 0, start, (sampler.matrix.shape[0], size))
            samplers.append(replace(sampler, matrix=matrix.tocsr()))
        fixed.append(part.fixed & ~tied)
        fields.append(count + part.fields)
        count += part.fields.max() + 1
    repeats, placed = sizes[len(parts) :], list(zip(parts, starts, strict=False))
    fluxes = [
        _placed(part.fluxes, 0, start, (part.fluxes.shape[0], size)).tocsr()
        for part, start in placed
        if part.fluxes is not None
    ]
    return Subdomain(
        name,
        takes=takes,
        offers=offers,
        outputs=outputs,
        samplers=samplers,
        fields=np.concatenate([*fields, np.repeat(count + np.arange(len(closed)), repeats)]),
        operator=_total([*(Affine({ONE: each}) for each in constant), *operators], square),
        load=sum(loads[1:], loads[0]),
        fixed=np.concatenate([*fixed, np.zeros(sum(repeats), dtype=bool)]),
        values=sum(values[1:], values[0]),
        units=np.concatenate([*units, np.repeat(port_unit[list(closed)], repeats)]),
        levels=np.concatenate([start + part.levels for part, start in placed]),
        fluxes=sum(fluxes[1:], fluxes[0]) if fluxes else None,
    )


def with_multipliers(subdomain: Subdomain, moments: dict[int, sparse.csr_array]) -> Subdomain:
    """Impose ``moments[port] @ u = x`` by multipliers, which are offered to that port."""
    assert subdomain.units is not None
    constraints = sparse.csr_array(sparse.vstack(list(moments.values())))
    old, added = subdomain.size, constraints.shape[0]
    wider, size = padded(subdomain, added, fixed=False), old + added
    start = old
    for port, rows in moments.items():
        selection = _placed(sparse.identity(rows.shape[0]), start, 0, (size, rows.shape[0])).tocsr()
        wider.takes.append(Take(port, selection, as_load=True))
        wider.offers.append(Offer(port, sparse.csr_array(selection.T)))
        start += rows.shape[0]
    border = _placed(constraints, old, 0, (size, size)).tocsr()
    return replace(
        wider,
        operator=wider.operator + Affine({ONE: sparse.csr_array(border - border.T)}),
        units=np.append(subdomain.units, (constraints.power(2) @ subdomain.units**2) ** -0.5),
    )


def _own_block(port: Port) -> sparse.csr_array:
    return sparse.identity(port.size) * (not port.constraint) if port.mass is None else port.mass


def _masked(matrix: sparse.csr_array, rows: Array) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags(1.0 * rows) @ matrix)


def _placed(
    matrix: sparse.csr_array, row: int, column: int, shape: tuple[int, int]
) -> sparse.coo_array:
    entries = sparse.coo_array(matrix)
    return sparse.coo_array(
        (entries.data, (entries.row + int(row), entries.col + int(column))), shape=shape
    )


def _embedded(vector: Affine, start: int, size: int, rows: Array) -> Affine:
    return vector.map(lambda each: np.pad(each * rows, (start, size - start - len(rows))))


def _embedded_operator(part: Subdomain, start: int, size: int) -> Affine:
    return part.operator.map(
        lambda each: _placed(_masked(each, ~part.fixed), start, start, (size, size))
    )


def _total(operators: Iterable[Affine], shape: tuple[int, int]) -> Affine:
    """The sum of affine operators, term by term; adding one by one would copy each many times."""
    pieces: dict[Weight, list[sparse.coo_array]] = {ONE: [sparse.coo_array(shape)]}
    remainders: list[Remainder] = []
    for operator in operators:
        remainders += operator.remainders
        for weight, matrix in operator.terms.items():
            pieces.setdefault(weight, []).append(matrix)

    def joined(parts: list[sparse.coo_array]) -> sparse.coo_array:
        data, rows, columns = (
            np.concatenate([getattr(p, name) for p in parts]) for name in ("data", "row", "col")
        )
        return sparse.coo_array((data, (rows, columns)), shape=shape)

    terms = {weight: joined(parts) for weight, parts in pieces.items()}
    return Affine(terms, tuple(remainders)).map(sparse.csr_array)
