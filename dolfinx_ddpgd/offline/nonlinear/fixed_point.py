"""Solve x = G(x) by Anderson's acceleration (Walker and Ni, SIAM J. Numer. Anal. 49, 2011).

G is one sweep through all stages, and x what the first reads of the others. Its feedback is
negative and can be strong: more salt at a membrane draws less there. So the steps are damped, and
one that raises the residual is taken back. The salt grows exponentially with the permeate, so a
step may at most double x, and the secants from before so long a step are forgotten.
"""

from collections.abc import Callable

import numpy as np

from dolfinx_ddpgd.core.arrays import Array

from .newton import NoSteadySolution

_MOST_SWEEPS = 250
_MEMORY = 25
# A residual that no longer falls is rounding, if it is below this.
_ROUNDING = 1e-8


def fixed_point(sweep: Callable[[Array], Array], point: Array, tol: float) -> None:
    """Sweep from a first x, until the last sweep changes x by less than a relative ``tol``."""
    points, rests, damping, best = list[Array](), list[Array](), 0.6, np.inf
    for _ in range(_MOST_SWEEPS):
        rest = sweep(point) - point
        norm, scale = np.linalg.norm(rest), np.linalg.norm(point + rest)
        if norm <= tol * scale or best <= norm <= _ROUNDING * scale:
            return
        if points and not norm < 1.5 * np.linalg.norm(rests[-1]):
            point, damping = (point + 2 * points[-1]) / 3, max(0.6 * damping, 0.1)
            if np.linalg.norm(point - points[-1]) > 1e-3 * np.linalg.norm(rests[-1]):
                continue
            points, rests = [], []
            continue
        points, rests, best = (
            [*points[-_MEMORY:], point],
            [*rests[-_MEMORY:], rest],
            min(best, norm),
        )
        steps, changes = (np.diff(each, axis=0).T for each in (points, rests))
        lengths = np.linalg.norm(changes, axis=0) + 1e-300
        shares = np.linalg.lstsq(changes / lengths, rest, rcond=1e-6)[0] / lengths
        step = damping * rest - (steps + damping * changes) @ shares
        if (excess := abs(step).max() / (abs(point).max() or np.inf)) > 1:
            step, points, rests = step / excess, points[-1:], rests[-1:]
        point = point + step
    raise NoSteadySolution(
        "The flow and the salt at its membrane did not settle. The mesh may not resolve the layer "
        "of salt there, or the permeance is so great that the salt alone sets the permeate."
    )
