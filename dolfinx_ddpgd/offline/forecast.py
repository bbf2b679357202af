"""Say early that a build is going to be very long, and what would shorten it."""

import math
import warnings

import numpy as np

from dolfinx_ddpgd.core.errors import keep_warnings_audible
from dolfinx_ddpgd.core.runtime.progress import Progress

from .budget import ErrorBudget
from .local.choice import needs_projection
from .solvers.solver import SubdomainSolver

_LONG_SECONDS = 20 * 60
# Sooner than this, a loop's rate says too little.
_SETTLED_SECONDS = 20
_SETTLED_ROUNDS = 5


def table_seconds(solver: SubdomainSolver, budget: ErrorBudget) -> float:
    """About how long a subdomain's separated model will take, from one factorisation.

    A PGD takes some (1 + p)²/3 steps for each digit with p parameters. Each costs a
    factorisation, and leaves a mode, whose solves cost about as much as four more.
    """
    count = len(solver.exact.ranges)
    if count == 0 or needs_projection(solver) or len(solver.free) == 0:
        return 0.0
    solver.inverse_at(solver.exact, solver.box.centre)
    steps = min(60, -math.log10(budget.pgd) * (1 + count) ** 2 / 3)
    return 5 * steps * solver.factorisation_seconds


class Forecast:
    """Warns once, on the first rank, if a build is foreseen to take more than twenty minutes."""

    def __init__(self, progress: Progress, is_root: bool) -> None:
        self._progress, self._may_warn = progress, is_root
        self._history: list[tuple[float, float]] = []

    def expect(self, seconds: float, cause: str, cure: str) -> None:
        """Warn if the foreseen ``seconds`` exceed twenty minutes, naming the cause and the cure."""
        if seconds > _LONG_SECONDS and self._may_warn:
            self._may_warn = False
            time = f"about {seconds / 60:.0f} minutes" if seconds < 3 * 3600 else "hours"
            message = (
                f"This build may take {time}: {cause}. {cure} With checkpoint=, it can resume."
            )
            keep_warnings_audible()
            warnings.warn(message, stacklevel=2)

    def follow(self, excess: float, cause: str, cure: str, most: float = math.inf) -> None:
        """Note by what factor a greedy loop's error exceeds its aim, and extrapolate.

        The error is taken to go on falling as the power of the time that its later half shows,
        but the loop to end within ``most`` times the time so far.
        """
        self._history.append((self._progress.seconds, max(excess, 1.0)))
        if len(self._history) < _SETTLED_ROUNDS or self._progress.seconds < _SETTLED_SECONDS:
            return
        times, errors = np.log(self._history[len(self._history) // 2 - 1 :]).T
        # A Krylov space stalls and then converges all at once, so assume at least some progress.
        rate = max(-np.polyfit(times, errors, 1)[0], 2.0)
        factor = min(math.exp(errors.min() / rate), most)
        self.expect(math.exp(times[-1]) * factor, cause, cure)

    def restart(self) -> None:
        """Forget the loop that was being followed."""
        self._history.clear()
