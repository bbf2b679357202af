"""From a system to a model that meets its tolerance."""

from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError, unknown_name
from ..core.progress import Progress
from ..model.condensed import condense
from ..model.model import Model
from ..model.network import Network
from ..model.surrogate import Report, Surrogate, check_tolerance, warn_if_inaccurate
from .checkpoint import Checkpoint, make_writable
from .crew import Crew, directed
from .cutting import Cut, cut_down
from .system import System
from .traces import TraceTrainer
from .trainer import Trainer
from .validation import Validator, check_regular, loosest_rtol
from .wiring import Layout

# Spatial bases up to this size in all are copied to every rank.
_REPLICATED_BYTES = 2**29
_COARSE_VECTORS = 2


@dataclass(frozen=True)
class Settings:
    """The arguments of `Problem.build`, checked."""

    tol: float
    traces: str = "compressed"
    shared_modes: bool = True
    condense: bool = True
    checkpoint: Path | None = None
    memory: float | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        check_tolerance(self.tol)
        if self.traces not in ("compressed", "nodal"):
            raise unknown_name("kind of traces", self.traces, ("compressed", "nodal"))
        if self.memory is not None and not (isinstance(self.memory, Real) and self.memory > 0):
            raise InputError(f"memory is a rank's number of bytes, not {self.memory!r}.")
        if self.checkpoint is not None:
            make_writable(self.checkpoint)


def build(system: System, settings: Settings, comm: Any) -> Model:
    """All ranks must call, and all get the model."""
    progress = Progress(settings.progress and comm.rank == 0)
    largest = max(recipe.size for recipe in system.recipes)
    progress.say(
        f"Assembling {system.dofs:,} dofs in {len(system.recipes)} subdomains of up to "
        f"{largest:,}, on {comm.size} rank{'s' * (comm.size > 1)}"
    )
    nodal = sum(port.size for port in system.ports) * 2 // len(system.recipes)
    surrogate, workers = directed(
        system,
        comm,
        Trainer,
        lambda crew: _Build(crew, settings, progress).run(),
        columns=max(60, nodal if settings.traces == "nodal" else 0),
        memory=settings.memory,
    )
    bases = {index: worker.bases for index, worker in workers.items()}
    workers.clear()
    size = comm.allreduce(sum(basis.nbytes for each in bases.values() for basis in each))
    if comm.size > 1 and size <= min(_REPLICATED_BYTES, (settings.memory or np.inf) / 64):
        bases = {index: each for part in comm.allgather(bases) for index, each in part.items()}
    groups = list(surrogate.network.groups)
    for index, held in bases.items():
        groups[index] = replace(groups[index], local=groups[index].local.with_bases(held))
    cure = "Ask for a larger tol, narrow the ranges, or use more parts."
    warn_if_inaccurate(surrogate.report.validation_error, settings.tol, cure)
    network = replace(surrogate.network, groups=tuple(groups))
    return Model(replace(surrogate, network=network), comm)


class _Build:
    """Rank 0's part. The network is made far richer than asked for, and then truncated."""

    def __init__(self, crew: Crew, settings: Settings, progress: Progress) -> None:
        self._crew, self._settings, self._progress = crew, settings, progress
        self._system, self._box = crew.system, crew.system.box
        self._checkpoint = Checkpoint(settings.checkpoint)
        if settings.checkpoint is not None:
            self._checkpoint = self._checkpoint.given(crew.all("fingerprint"), self._system.ports)

    def run(self) -> Surrogate:
        tol, before = self._settings.tol, np.inf
        for attempt in range(3):
            inner = max(tol * 100.0 ** -(attempt + 1), 1e-12)
            surrogate, richer_error = self._attempt(inner)
            good = surrogate.report.validation_error <= tol and richer_error <= tol / 5
            if good or inner == 1e-12 or richer_error > before / 2:
                break
            before = richer_error
            self._progress.say("That is not accurate enough: enriching further")
        served = surrogate.served.of(surrogate.network)
        room = tol - surrogate.report.validation_error
        if self._settings.traces == "nodal":
            report = replace(surrogate.report, ksp_rtol=loosest_rtol(served, self._box, room / 2))
            surrogate = replace(surrogate, report=report)
        if self._settings.condense and room > 0:
            surrogate = replace(surrogate, condensed=condense(served, self._box.ranges, room))
            self._progress.say("Condensed" if surrogate.condensed else "Too costly to condense")
        return surrogate

    def _attempt(self, inner: float) -> tuple[Surrogate, float]:
        crew, settings, say = self._crew, self._settings, self._progress.say
        checkpoint = self._checkpoint.given(inner, settings.shared_modes, settings.traces)
        say("Finding the parametric modes")
        prepared = crew.all("prepare", inner, settings.shared_modes, checkpoint)
        modes, table_error = [each for each, _ in prepared], max(each for _, each in prepared)
        say(f"Parametric modes: up to {max(map(len, modes))} in a subdomain")
        trainer = TraceTrainer(crew, checkpoint, self._progress)
        bases = trainer.nodal() if settings.traces == "nodal" else trainer.compressed(inner)
        layout = Layout(self._system, [each.shape[1] for each in bases.vectors], crew.units)
        say(f"Interface bases: {layout.size} vectors for {sum(map(len, bases.vectors))} values")
        finals = dict(enumerate(zip(bases.coordinates, bases.vectors, strict=True)))
        leading = np.concatenate([np.empty(0), *map(np.arange, layout.counts)]) < _COARSE_VECTORS
        coarse = leading if settings.traces == "compressed" else None
        network = layout.network(crew.at_ports("finish", finals, bases.points), coarse)
        check_regular(network, self._box.centre)
        cut = cut_down(network, self._box.ranges, bases, modes, settings.tol)
        say("Spatial modes are done; validating against full-order solves")
        validator = Validator(crew, layout, bases.vectors)
        report, richer_error = self._report(validator, network, cut)
        report = replace(report, validation_error=max(report.validation_error, table_error))
        say(f"Validation error: {report.validation_error:.1e}")
        ranges, outputs, patches = self._box.ranges, self._system.outputs, self._system.patches
        return Surrogate(ranges, outputs, network, cut.served, None, patches, report), richer_error

    def _report(self, validator: Validator, richer: Network, cut: Cut) -> tuple[Report, float]:
        """Full-order solves at new points: the worst-truncated, the best, and three at random."""
        served, tol = cut.served.of(richer), float(self._settings.tol)
        points = [cut.worst, cut.best, *self._box.sample(3, seed=6)]
        points = points if self._box.ranges else points[:1]
        errors = [validator.errors(point, served, richer) for point in points]
        worst = np.max([list(each.values()) for each in errors], axis=(0, 1))
        # The worst point may be a special one, where the richer network is exact. If that network
        # falls short, its distance from the cut one tells little.
        pick, judged = (min, errors[-4:]) if worst[1] <= tol / 5 else (max, errors)
        names = [key for key in errors[0] if isinstance(key, str)]
        floors = {name: float(pick(each[name][1] for each in judged)) for name in names}
        interfaces = {port.name: port.size for port in self._system.ports}
        error = float(max(worst[0], cut.error))
        return Report(tol, error, floors, self._system.dofs, interfaces), worst[1]
