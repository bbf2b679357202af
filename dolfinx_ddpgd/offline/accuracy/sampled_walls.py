"""Judge the wall fields of a model that was fitted to snapshots in the norms of their outputs.

Such a build measures each field in L2, at the points where it is worst. The error of a maximum can
be some times greater. That ratio hardly varies with the parameters, so a few solves tell it.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from dolfinx_ddpgd.core.errors import AccuracyWarning
from dolfinx_ddpgd.model.model import Model
from dolfinx_ddpgd.model.solution import Solution
from dolfinx_ddpgd.model.walls import WallStress, wall_field_name

_SOLVES = 3
# The report of such a build holds a third of each field's worst error.
_OF_WORST = 3


def with_wall_errors(
    model: Model, solve: Callable[[Mapping[str, float]], Solution], tol: float
) -> tuple[Model, float]:
    """The model with a report that covers its wall outputs, and the worst error of those.

    Args:
        model: As it was built. All its ranks must call.
        solve: Gives a full-order solution.
        tol: What the report is to say was asked for.
    """
    surrogate, ratios = model._surrogate, []
    for point in model._box.sample(_SOLVES, seed=11):
        values = model._box.named(point)
        with warnings.catch_warnings():  # the build has told of the mesh already
            warnings.simplefilter("ignore", AccuracyWarning)
            pairs = zip(model.solve(values)._stresses, solve(values)._stresses, strict=True)
        ratios.append([_magnification(*pair) for pair in pairs])
    report, names = surrogate.report, [wall_field_name(w.name) for w in surrogate.network.walls]
    errors = {
        name: report.rich_errors[name] * float(ratio)
        for name, ratio in zip(names, np.max(ratios, axis=0), strict=True)
    }
    worst = _OF_WORST * max(errors.values())
    report = replace(
        report,
        tol=tol,
        validation_error=max(report.validation_error, worst),
        rich_errors=report.rich_errors | errors,
    )
    return Model(replace(surrogate, report=report), model._comm), worst


def _magnification(ours: WallStress, truth: WallStress) -> float:
    """The relative error in the output's norm over that in L2; at least 1."""
    wall, both = ours.output, np.array([ours.values - truth.values, truth.values])
    sizes = np.linalg.norm(both, axis=3).reshape(2, -1)
    own = sizes @ wall.shares if wall.statistic == "mean" else sizes.max(axis=1)
    in_l2 = np.sqrt(sizes**2 @ wall.shares)
    if not in_l2.all():
        return 1.0
    of_error, of_truth = own / in_l2
    return max(1.0, float(of_error / of_truth))
