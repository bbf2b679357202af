"""The nodes at which a body reports its fields, numbered alike on all ranks."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_ddpgd.core.arrays import Array, compacted
from dolfinx_ddpgd.core.runtime.ranks import Ranks
from dolfinx_ddpgd.model.patches import Patch, Space

from .regions.space import BodySpace


@dataclass(frozen=True, eq=False)
class ShownNodes:
    """The nodes of one field that a rank has on a patch. Each array has a row for each node.

    Attributes:
        in_space: Its number among the `unrolled` nodes of the rank's space.
        in_patch: Its number in the patch.
        cells: A cell of the whole mesh that it is in.
        owners: The first part that owns one of its cells.
        mass: Its weight in the field's norm.
    """

    in_space: Array
    in_patch: Array
    cells: Array
    owners: Array
    mass: Array


def patch_of(space: BodySpace, shown: Array, labels: Array, ours: Array, ranks: Ranks) -> Patch:
    """The patch of a body, put together from the ranks' shares. All ranks must call.

    A node is numbered by the first place at which it occurs in the patch's cells. Any rank that has
    the cells around the node knows that place.

    Args:
        space: This rank's space.
        shown: The cells of the patch.
        labels: The subdomain of each of them.
        ours: Marks those that this rank speaks for.
        ranks: All ranks.
    """
    held, spaces = space.within(shown), {}
    rows = np.searchsorted(shown, held)
    for name, field in space.fields.items():
        unrolled = space.unrolled[name][0]
        nodes, width = unrolled.cells[space.position(held)], len(unrolled.reference)
        kind = np.promote_types(np.int32, np.min_scalar_type(-len(shown) * width))
        first = np.full(unrolled.count, len(shown) * width, dtype=kind)
        places = (rows[:, None] * width + np.arange(width)).astype(kind)
        np.minimum.at(first, nodes.ravel(), places.ravel())
        every = np.empty((len(shown), width), dtype=kind)
        for cells, values in ranks.gather_large((rows[ours[rows]], first[nodes[ours[rows]]])):
            every[cells] = values
        whole = replace(field.nodes, cells=compacted(every)[0])
        spaces[name] = Space(whole, whole.count, field.components)
    return Patch.in_place(space.body.whole_mesh.on(shown), spaces, labels)


def shown_nodes(
    space: BodySpace, shown: Array, labels: Array, patch: Patch
) -> dict[str, ShownNodes]:
    """For each field, the nodes that a space has on a patch, given the part of each mesh cell."""
    held, found = space.within(shown), {}
    rows, mesh = np.searchsorted(shown, held), space.body.whole_mesh.on(held)
    for name, (unrolled, _) in space.unrolled.items():
        nodes, in_space = unrolled.on(space.position(held))
        whole = patch.spaces[name].nodes
        assert whole is not None
        in_patch, cells = np.empty((2, nodes.count), dtype=np.int32)
        in_patch[nodes.cells], cells[nodes.cells] = whole.cells[rows], held[:, None]
        owners = np.full(nodes.count, labels.max(), dtype=labels.dtype)
        np.minimum.at(owners, nodes.cells.ravel(), labels[held].repeat(len(nodes.reference)))
        found[name] = ShownNodes(in_space, in_patch, cells, owners, mesh.lumped_mass(nodes))
    return found
