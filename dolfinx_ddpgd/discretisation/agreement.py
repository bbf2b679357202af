"""Refuse ranks that were given different problems, as by random numbers with no seed.

Ranks exchange cells by number, and each assembles only its own parts. So they would build, with no
other sign of it, a problem that none of them was given.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.runtime.ranks import Ranks
from dolfinx_ddpgd.core.storage.digest import digest
from dolfinx_ddpgd.geometry import CellField, Measured
from dolfinx_ddpgd.physics.equations import Equations
from dolfinx_ddpgd.physics.parameter import Parameter

# Nodes of different make may round a mesh or a coefficient differently.
_ROUNDING = 1e-10


def agree_on_regions(physics: Sequence[Equations], ranks: Ranks) -> None:
    """Check that all ranks have the same meshes and regions, numbered alike. All must call."""
    if ranks.size > 1:
        regions = [each.region for each in physics]
        meshes = [each.geometry.topology for each in regions]
        cells = [each.cell_vertices for each in meshes] + [each.cells for each in regions]
        _agree(ranks, "meshes or regions", cells, [each.vertex_points for each in meshes])


def agree_on_data(data: Sequence[tuple[Any, Array]], ranks: Ranks) -> None:
    """The same for some UFL expressions, each with the cells or sides on which it holds."""
    if ranks.size > 1:
        values = [each for expression, _ in data for each in _arrays(expression)]
        _agree(ranks, "conditions or coefficients", [where for _, where in data], values)


def fingerprint(data: Sequence[tuple[Any, Array]]) -> str:
    """A hash of the terminals, operators and arrays of such expressions, the same in every run."""

    def described(node: Any) -> str:
        is_value = isinstance(node, ufl.classes.ScalarValue | Parameter)
        return repr(node) if is_value else type(node).__name__

    found = []
    for expression, where in data:
        nodes = Counter(map(described, unique_post_traversal(ufl.as_ufl(expression))))
        arrays = sorted(map(digest, _arrays(expression)))
        found.append(digest(sorted(nodes.items()), arrays, where.astype(np.int32)))
    return digest(found)


def _arrays(expression: Any) -> list[Array]:
    values = [each.x.array for each in extract_type(expression, dolfinx.fem.Function)]
    constants = extract_type(expression, dolfinx.fem.Constant)
    values += [each.value for each in constants if not isinstance(each, Measured)]
    return values + [each.values for each in extract_type(expression, CellField)]


def _agree(ranks: Ranks, what: str, indices: list[Array], values: Iterable[Array]) -> None:
    """Compare arrays in any order: those of indices exactly, and those of values by their sums."""
    sums = np.sort([np.abs(each).sum() for each in values])
    first = ranks.agreed(sums)
    is_close = len(sums) == len(first) and np.allclose(sums, first, _ROUNDING, 0, equal_nan=True)
    ranks.agree(what, sorted(digest(each.astype(np.int32)) for each in indices), bool(is_close))
