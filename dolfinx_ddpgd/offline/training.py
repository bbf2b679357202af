"""Train the local models of all subdomains, together with the bases of their traces."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.runtime.progress import Progress
from dolfinx_ddpgd.model.local import LocalModel

from .budget import ErrorBudget
from .checkpoint import Checkpoint
from .forecast import Forecast, table_seconds
from .interfaces.traces import TraceBases, TraceTraining
from .interfaces.two_level import ReducedSystem
from .local.choice import trainer_for
from .local.trainer import TrainedModel
from .parallel.decomposition import Decomposition
from .solvers.solver import Traces


@dataclass(frozen=True, eq=False)
class Trained:
    """The bases of all traces and the local models of all subdomains, trained to one budget.

    Attributes:
        all: Every subdomain's model, without its spatial bases.
        own: The models of this rank's subdomains, with them.
        coarse: A coarse level for DD-FEM, unless the traces are nodal.
    """

    traces: TraceBases
    all: list[TrainedModel]
    own: dict[int, LocalModel]
    coarse: ReducedSystem | None

    @property
    def shortfalls(self) -> dict[str, float]:
        """For each loop that could have run out of steps, the error at which it did, or 0."""
        found = {
            f"The training of {each.model.local.name} ran out of steps": each.quality.shortfall
            for each in self.all
        }
        return found | {"The interface bases ran out of rounds": self.traces.shortfall}


class Training:
    """Trains a decomposed system, as often as it is asked to. All ranks must make every call.

    Args:
        parts: The subdomains.
        folder: Where finished steps are kept, if anywhere.
        progress: Where to report.
        shared_modes: Whether all columns of a subdomain share one PGD.
    """

    def __init__(
        self, parts: Decomposition, folder: Path | None, progress: Progress, shared_modes: bool
    ) -> None:
        self._parts, self._progress, self._shared_modes = parts, progress, shared_modes
        self._forecast = Forecast(progress, parts.ranks.rank == 0)
        self._steps = Checkpoint(folder, parts.ranks)
        if folder is not None:
            fingerprints = parts.gathered(lambda index: parts.solvers[index].fingerprint())
            self._steps = self._steps.given(fingerprints)

    def run(
        self, budget: ErrorBudget, nodal: bool, typical: Callable[[Array], Traces] | None = None
    ) -> Trained:
        """Train to a budget.

        Args:
            budget: The errors that are allowed.
            nodal: Whether each nodal value on a port is an unknown, or a few vectors are.
            typical: For nodal ports whose values come from outside: likely values at some points.
                By default they are those of the coupled solution.
        """
        parts, say = self._parts, self._progress.say
        steps = self._steps.given(budget, self._shared_modes, nodal)
        self._foresee(budget)
        say("Finding the parametric modes")
        trainers = parts.each(
            lambda index: trainer_for(parts.solvers[index], budget, self._shared_modes, steps)
        )
        training = TraceTraining(parts, trainers, budget, steps, self._progress, self._forecast)
        is_nodal = nodal or not parts.system.ports
        traces, coarse = (training.nodal(typical), None) if is_nodal else training.compressed()
        vectors, coordinates = traces.vectors_by_port, traces.coordinates_by_port
        values = sum(port.size for port in parts.system.ports)
        say(f"Interface bases: {sum(traces.counts)} vectors for {values} values")
        own = parts.each(lambda index: trainers[index].finish(vectors, coordinates, traces.points))
        every = parts.gathered(lambda i: replace(own[i], model=own[i].model.without_bases()))
        say(f"Modes: up to {max(each.model.local.modes for each in every)} in a subdomain")
        models = {index: each.model.local for index, each in own.items()}
        return Trained(traces, every, models, coarse)

    def _foresee(self, budget: ErrorBudget) -> None:
        parts = self._parts
        seconds = sum(
            parts.each(lambda index: table_seconds(parts.solvers[index], budget)).values()
        )
        self._forecast.expect(
            max(parts.ranks.exchange(seconds)),
            "a parameter in a subdomain's operator costs it some hundred factorisations",
            "Cut the regions into more parts and use more ranks, raise tol, or coarsen the mesh.",
        )
