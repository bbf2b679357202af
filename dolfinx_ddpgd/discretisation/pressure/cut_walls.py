"""Put together an obstacle that periodic faces cut into pieces.

The pieces belong to copies of the obstacle in different periods, whose pressures differ by the
drop. So their forces do not add up to that on one obstacle: each piece needs the pressure that it
would have if it were shifted to join the others.
"""

from typing import Any

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.discretisation.conditions.surfaces import connected_pieces
from dolfinx_ddpgd.discretisation.regions.body import Body

from .hydrostatics import drops_of, rounded


def pressure_offsets(body: Body, sides: Array) -> list[tuple[Any, Array]]:
    """For each piece of a wall that must be shifted: what that adds to its pressure, and its sides.

    The piece nearest to the first faces stays. So does all of a wall that runs on without end along
    a drop, as a channel's does.
    """
    if not (drops := drops_of(body)):
        return []
    mesh, sizes = body.whole_mesh, np.transpose([*drops.values()])
    nodes = mesh.nodes.on_sides(sides)
    pieces, by_node = connected_pieces(nodes), np.full(mesh.nodes.count, -1)
    by_node[nodes] = pieces[:, None]
    links: dict[int, list[tuple[int, Array]]] = {piece: [] for piece in np.unique(pieces)}
    for seam, step in zip(body.seams, np.eye(len(body.seams), dtype=int), strict=True):
        pairs = np.unique(by_node[seam.nodes], axis=0)
        for first, second in pairs[(pairs >= 0).all(axis=1)]:
            links[first].append((second, step))
            links[second].append((first, -step))
    heights = mesh.points[nodes].mean(axis=1) @ body.shifts.sum(axis=0)
    heights = np.bincount(pieces, heights) / np.bincount(pieces)
    given = [body.scope.value(each.condition.pressure_drop, each.name) for each in body.seams]
    found, seen = [], set[int]()
    for start in sorted(links, key=lambda piece: rounded(float(heights[piece]))):
        if start in seen:
            continue
        crossings, is_endless = _crossings(links, start, sizes)
        seen |= crossings.keys()
        for piece, counts in () if is_endless else crossings.items():
            if (counts @ sizes).any():
                offset = sum(int(count) * drop for count, drop in zip(counts, given, strict=True))
                found.append((offset, sides[pieces == piece]))
    return found


def _crossings(
    links: dict[int, list[tuple[int, Array]]], start: int, sizes: Array
) -> tuple[dict[int, Array], bool]:
    """How often each seam is crossed on the way to each piece, and whether a loop has a drop.

    Args:
        links: For each piece, those that it meets, each with the crossing that leads there.
        start: The first piece.
        sizes: A row for each seam, with the terms of its drop.
    """
    crossings, queue, is_endless = {start: np.zeros(len(sizes), dtype=int)}, [start], False
    for piece in queue:
        for other, step in links[piece]:
            if other not in crossings:
                crossings[other] = crossings[piece] + step
                queue.append(other)
            loop = (crossings[piece] + step - crossings[other]) @ sizes
            is_endless |= bool((abs(loop) > 1e-5 * abs(sizes).max(axis=0)).any())
    return crossings, is_endless
