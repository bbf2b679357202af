"""From a system to a model that meets its tolerance."""

from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError, unknown_name
from ..core.progress import Progress
from ..core.ranges import Array
from ..model import direct
from ..model.accuracy import Truncation, field_errors, highest_threshold
from ..model.condensed import condense
from ..model.model import Model
from ..model.network import Network
from ..model.surrogate import Report, Surrogate, check_tolerance, warn_if_inaccurate
from .checkpoint import Checkpoint, make_writable
from .crew import Crew, directed
from .system import System
from .traces import Bases, TraceTrainer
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
        served = self._truncation(network, bases, modes)
        say("Spatial modes are done; validating against full-order solves")
        report, richer_error = self._report(
            Validator(crew, layout, bases.vectors), network, served, bases.enough
        )
        report = replace(report, validation_error=max(report.validation_error, table_error))
        say(f"Validation error: {report.validation_error:.1e}")
        system = self._system
        parts = (self._box.ranges, system.outputs, network, served, None, system.patches, report)
        return Surrogate(*parts), richer_error

    def _truncation(self, network: Network, bases: Bases, modes: list[Array]) -> Truncation:
        tol = self._settings.tol
        richer = direct.solve(network, self._box.cover(min(96, bases.enough), seed=4))

        def truncation(for_modes: float, for_traces: float) -> Truncation:
            counts = tuple(int((each > for_modes).sum()) for each in modes)
            return Truncation(bases.importance > for_traces, counts)

        every = np.concatenate(modes)
        first = highest_threshold(
            every[every < 1], lambda level: truncation(level, -1).error(richer) <= tol / 4
        )
        second = highest_threshold(
            bases.importance[bases.importance < 1e-2],
            lambda level: truncation(first, level).error(richer) <= tol / 3,
        )
        return truncation(first, second)

    def _report(
        self, validator: Validator, richer: Network, cut: Truncation, enough: int
    ) -> tuple[Report, float]:
        """Full-order solves at new points: three at random, the worst-truncated and the best."""
        served = cut.of(richer)
        points = self._box.sample(min(200, 2 * enough + 5) if self._box.ranges else 1, seed=5)
        ours, theirs = (direct.solve(network, points) for network in (served, richer))
        gaps = np.stack([*field_errors(ours.coefficients, theirs, by_patch=True).values()]).max(0)
        chosen = [*points[np.argsort(-gaps)[[0, -1]]], *self._box.sample(3, seed=6)][: len(points)]
        errors = [validator.errors(point, served, richer) for point in chosen]
        worst = np.max([list(each.values()) for each in errors], axis=(0, 1))
        names = [key for key in errors[0] if isinstance(key, str)]
        least = {name: float(min([each[name][1] for each in errors])) for name in names}
        interfaces = {port.name: port.size for port in self._system.ports}
        error = float(max(worst[0], gaps.max()))
        return Report(
            float(self._settings.tol), error, least, self._system.dofs, interfaces
        ), worst[1]
