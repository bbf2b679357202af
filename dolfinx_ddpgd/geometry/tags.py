"""Groups from the arrays of numbers that XDMF and VTU files attach to their elements."""

from collections import defaultdict

import numpy as np

from .arrays import Group
from .blocks import Block
from .gathering import group_by_number

_PHYSICAL = "gmsh:physical"


def tag_arrays(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays that are tags: gmsh's physical groups, or else all with whole numbers."""
    if _PHYSICAL in arrays:
        arrays = {_PHYSICAL: arrays[_PHYSICAL]}
    return {name: values for name, values in arrays.items() if np.all(values == np.round(values))}


def groups_in(tags: dict[str, np.ndarray], elements: np.ndarray) -> list[Group]:
    """The groups among some elements, by their rows. Each bears the name of its array."""
    return [
        group._replace(name=name)
        for name, values in tags.items()
        for group in group_by_number(np.arange(len(elements)), values[elements])
        if group.number or name != _PHYSICAL
    ]


def numbers_where_clear(blocks: list[Block]) -> list[Block]:
    """Tags go by number; where a dimension has several sets of them, by "set:number" instead."""
    sets: dict[int, set[str]] = defaultdict(set)
    for block in blocks:
        sets[block.dim].update(group.name for group in block.groups)
    for block in blocks:
        block.groups[:] = [
            group._replace(number=None, name=f"{group.name}:{group.number}")
            if len(sets[block.dim]) > 1
            else group._replace(name="")
            for group in block.groups
        ]
    return blocks
