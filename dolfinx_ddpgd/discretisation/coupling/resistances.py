"""Give each resistor's pressure r Q to its walls, through ports of one value.

So r enters no subdomain's operator, and an outlet may span several parts. Where the pressure level
already holds r₀Q₀, of this resistor or of another (see `levels`), the walls get r Q − r₀Q₀.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.discretisation.conditions.resistors import Resistor
from dolfinx_ddpgd.discretisation.pressure.levels import Levels
from dolfinx_ddpgd.discretisation.regions.body import Body
from dolfinx_ddpgd.offline.system import Port, Take

from .coupled import Coupled


def add_resistors(
    resistors: Sequence[Resistor], levels: Levels, coupled: dict[Body, Coupled], ports: list[Port]
) -> None:
    """Offer r Q to the ports of the levels, and append a port for each other pressure r Q."""
    for resistor, port in levels.resistor_ports.items():
        _offer(resistor, 1, port, coupled)
    for resistor in resistors:
        for in_level, shares in _by_level(resistor, levels).items():
            if in_level is resistor:
                continue
            _offer(resistor, 1, len(ports), coupled)
            if in_level is not None:
                _offer(in_level, -1, len(ports), coupled)
            for body, sides in shares.items():
                own = coupled[body]
                load = -own.space.flux("velocity", sides) @ own.constraints.basis
                own.takes.append(Take(len(ports), sparse.csr_array(load[:, None]), as_load=True))
            ports.append(Port(f"pressure {len(ports)} at {resistor.name}", 1, "pressure"))


def _by_level(resistor: Resistor, levels: Levels) -> dict[Resistor | None, dict[Body, Array]]:
    """A resistor's sides in each body, grouped by the resistor that their level holds, if any."""
    groups: dict[Resistor | None, dict[Body, Array]] = {}
    for body, wall in resistor.walls:
        pieces = body.piece_numbers[wall.sides[:, 0]]
        for piece in np.unique(pieces):
            constant = levels.constants[body][piece]
            held = [each for each, port in levels.resistor_ports.items() if port in constant]
            own = groups.setdefault(held[0] if held else None, {})
            own[body] = np.vstack([own.get(body, wall.sides[:0]), wall.sides[pieces == piece]])
    return groups


def _offer(resistor: Resistor, sign: int, port: int, coupled: dict[Body, Coupled]) -> None:
    """Offer ± r Q to a port."""
    for body, sides in resistor.counted:
        flux = sparse.csr_array(coupled[body].space.flux("velocity", sides)[None])
        for weight, number in resistor.terms.items():
            coupled[body].offer(port, sign * number * flux, weight)
