"""How far a layout is from the solution on its copies' cells as one mesh, by its jumps at faces.

Neighbours agree only against polynomials, and their pressures are not joined at all. So their
fields jump by about the error of the mesh, whatever the degree. To close a jump j, each side moves
by j/2 over the depth h of its cells, which has the squared L2 norm ∫ j² h/6 over the face.
"""

from collections.abc import Hashable

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.ranges import Box
from dolfinx_ddpgd.model.state import State

from .placement import Placement, Side

# A field also changes where both sides are alike, and so by more than its jumps show. These ratios
# are the high end of those measured on pillars and baffles, where the jumps outweigh the degrees.
_FACTORS = {"velocity": 5.0, "pressure": 1.5}


def seam_errors(placement: Placement, state: State) -> dict[str, float]:
    """For each field, the greatest relative error that its jumps suggest at a state's points."""
    joints: dict[Hashable, list[tuple[Side, Side]]] = {}
    for pair in placement.pairs:
        joints.setdefault(placement.joint(*pair), []).append(pair)
    sizes, errors = state.reference().field_sizes(strict=False), {}
    for name, factor in _FACTORS.items():
        squares = np.zeros(len(state.points))
        for pairs in joints.values():
            face = pairs[0][0].basis
            (ours, depths), (theirs, others) = (
                _trace(placement, state, name, sides, face.points)
                for sides in zip(*pairs, strict=True)
            )
            jumps = ((ours - theirs) ** 2).sum(axis=(1, 3))
            squares += jumps @ (face.weights * (depths + others) / 12)
        errors[name] = factor * float((np.sqrt(squares) / sizes[name]).max())
    return errors


def _trace(
    placement: Placement, state: State, name: str, sides: tuple[Side, ...], points: Array
) -> tuple[Array, Array]:
    """A field of the fluid on some alike sides, and the depth of the cells there.

    Args:
        placement: All copies.
        state: Their solutions.
        name: That of the field.
        sides: The same face of copies of one component.
        points: Where to read the first of them. The others are read at the like places.

    Returns:
        The values in the device's frame, of shape (solutions, sides, points, components); and a
        depth for each point.
    """
    first, copies = sides[0], [side.copy for side in sides]
    kind, component = placement.kinds[first.copy], placement.copies[first.copy].component
    face, fluid = kind.faces[first.port - kind.levels], kind.patches[0]
    placed = fluid.at(Box(kind.parameters).centre).placed
    own = (points - first.basis.centre) @ placement.rotations[first.copy] + face.centre
    cells, references = placed.locator.find(own, slack=0.3)
    depths = np.ptp(placed.mesh.points[placed.mesh.nodes.cells[cells]] @ face.frame[0], axis=1)

    group = list(placement.members).index(component)
    index, field = next(
        (index, field)
        for index, (number, field) in enumerate(state.network.fields)
        if number == group and field.name == name
    )
    reader = placed.nodes[name].interpolation(cells, references)[:, field.nodes]
    basis = (reader @ field.basis.reshape(len(field.nodes), -1)).reshape(-1, field.basis.shape[1])
    rows = np.searchsorted(placement.members[component], copies)
    values = field.whole(state.coefficients[index][:, rows]) @ basis.T
    values = values.reshape(len(values), len(sides), len(points), -1)
    if name == "velocity":
        values = values @ placement.rotations[copies].swapaxes(1, 2)
    return values, depths
