"""Evaluate many rows in batches, spread over ranks."""

from collections.abc import Callable

import numpy as np
from tqdm import tqdm

from ..core.ranges import Array
from ..core.ranks import Team


def swept(
    evaluate: Callable[[Array], Array],
    points: Array,
    width: int,
    step: int,
    team: Team,
    progress: bool,
) -> Array:
    """``evaluate`` of all points, ``step`` rows at a time, as rows of ``width`` on every rank."""
    own = points[team.share(len(points))]
    results = np.empty((len(own), width))
    with (
        team.guard(),
        tqdm(total=len(points), unit="row", disable=not progress or team.rank > 0) as bar,
    ):
        for start in range(0, len(own), step):
            rows = slice(start, start + step)
            results[rows] = evaluate(own[rows])
            bar.update(min(step * team.size, len(points) - bar.n))
        bar.update(len(points) - bar.n)
    return np.concatenate(team.exchange(results))
