"""Calling meshio's readers."""

import contextlib
from collections.abc import Iterator
from typing import Any

from dolfinx_ddpgd.core.errors import Error, missing

from .files import damaged

# meshio's name for each shape. It adds the number of nodes for higher orders.
_NAMES = {
    "point": "vertex",
    "line": "line",
    "triangle": "triangle",
    "quadrilateral": "quad",
    "tetrahedron": "tetra",
    "pyramid": "pyramid",
    "prism": "wedge",
    "hexahedron": "hexahedron",
}


def load_meshio(suffix: str) -> Any:
    """The module ``meshio``, to read a file that ends in ``suffix``."""
    try:
        import meshio
    except ModuleNotFoundError as error:
        raise missing(f"Reading a {suffix} file", error) from error
    # It reads these cells, but then fails to look up their dimension.
    for name in ("wedge15", "pyramid13"):
        meshio._mesh.topological_dimension.setdefault(name, 3)
    return meshio


def meshio_name(shape: str, width: int | None = None) -> str:
    """What meshio calls the cells of a shape; ``width`` counts the nodes of curved ones."""
    return f"{_NAMES[shape]}{width or ''}"


def shape_of(block: Any) -> str:
    """The shape of the cells in a block of meshio's."""
    return next(shape for shape, name in _NAMES.items() if name == block.type.rstrip("0123456789"))


@contextlib.contextmanager
def reporting_damage() -> Iterator[None]:
    """Turn whatever a reader raises on a bad file into an `InputError`."""
    try:
        yield
    except Error:
        raise
    except Exception as error:
        cause = f"{error.args[0]} is missing" if isinstance(error, KeyError) else str(error)
        raise damaged(" ".join(cause.split())[:200] or type(error).__name__) from error
