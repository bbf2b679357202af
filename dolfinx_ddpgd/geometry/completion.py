"""Giving incomplete cells of order 2, which have nodes only on their edges, their other nodes."""

import numpy as np

from .shapes import SHAPES
from .topology import label_sets


def completed(
    points: np.ndarray, cells: dict[str, np.ndarray]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The points and cells, with a node in the middle of each quadrilateral and hexahedron.

    A new node lies where the incomplete (serendipity) cell puts that middle, so no shape changes.

    Args:
        points: The coordinates of the nodes.
        cells: For each shape, the nodes of its cells in the order of `Shape.spans`, with -1 for
            those that are missing.
    """
    cells = {shape: nodes.copy() for shape, nodes in cells.items()}
    for size in (4, 8):
        slots = [
            (shape, column, span)
            for shape in cells
            for column, span in enumerate(SHAPES[shape].spans)
            if len(span) == size
        ]
        if all((cells[shape][:, column] >= 0).all() for shape, column, _ in slots):
            continue
        labels = label_sets(np.vstack([cells[shape][:, span] for shape, _, span in slots]))
        middles = np.vstack([_middles(points, shape, cells[shape], s) for shape, _, s in slots])
        given = np.concatenate([cells[shape][:, column] for shape, column, _ in slots])

        nodes = np.full(labels.max() + 1, -1)
        nodes[labels[given >= 0]] = given[given >= 0]
        new = np.flatnonzero(nodes < 0)
        nodes[new] = len(points) + np.arange(len(new))
        points = np.vstack([points, middles[np.unique(labels, return_index=True)[1][new]]])

        ends = np.cumsum([len(cells[shape]) for shape, _, _ in slots])
        filled = np.split(np.where(given >= 0, given, nodes[labels]), ends[:-1])
        for (shape, column, _), values in zip(slots, filled, strict=True):
            cells[shape][:, column] = values
    return points, cells


def _middles(points: np.ndarray, shape: str, nodes: np.ndarray, span: tuple) -> np.ndarray:
    """The middle of a face or a solid: d (mean of mid-edge nodes) − (d − 1) (mean of corners)."""
    spans = SHAPES[shape].spans
    edges = [k for k, each in enumerate(spans) if len(each) == 2 and set(each) <= set(span)]
    dim = 2 if len(span) == 4 else 3
    of_edges, of_corners = (points[nodes[:, each]].mean(axis=1) for each in (edges, list(span)))
    return dim * of_edges - (dim - 1) * of_corners
