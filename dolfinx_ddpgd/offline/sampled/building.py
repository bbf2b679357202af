"""From a family of systems to a model, with the whole device as one sampled subdomain."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from dolfinx_ddpgd.core.errors import InputError, listing
from dolfinx_ddpgd.core.runtime.launcher import check_tasks_are_joined
from dolfinx_ddpgd.core.runtime.progress import Progress
from dolfinx_ddpgd.core.runtime.ranks import Ranks
from dolfinx_ddpgd.model import direct
from dolfinx_ddpgd.model.model import Model
from dolfinx_ddpgd.model.network import Network, Truncation
from dolfinx_ddpgd.model.surrogate import Report, Surrogate, warn_if_inaccurate
from dolfinx_ddpgd.offline.audit import warn_of
from dolfinx_ddpgd.offline.nonlinear.snapshots import SteadySnapshots
from dolfinx_ddpgd.offline.parallel.resources import factor_bytes, share_of_node, subdomain_bytes
from dolfinx_ddpgd.offline.settings import REPLICATED_BYTES, Settings
from dolfinx_ddpgd.offline.solvers.merging import monolithic
from dolfinx_ddpgd.offline.solvers.shared_factors import FactorCache
from dolfinx_ddpgd.offline.system import Family, System
from dolfinx_ddpgd.offline.wiring import TraceNumbering

from .fitted import FLOOR
from .snapshots import Snapshots, Systems
from .training import Sampled, train


def build_sampled(system: System, family: Family, settings: Settings, comm: Any) -> Model:
    """Build the model of a problem whose matrices vary. All ranks must call, and all get it."""
    ranks, progress = Ranks(comm), Progress(settings.progress and comm.rank == 0)

    @lru_cache(maxsize=1)
    def merged(uncut: System) -> System:
        (recipe,) = (one := monolithic(uncut)).recipes
        return replace(one, recipes=[replace(recipe, assemble=cache(recipe.assemble))])

    def whole(values: Mapping[str, float], audited: bool) -> System:
        return merged(family.uncut(values, audited))

    with sampling(whole, system, family, comm, settings.memory) as source:
        tol, names = settings.tol_for(len(source.box.ranges)), listing(source.box.names)
        progress.say(f"Solving {system.dofs:,} dofs for many values of {names}, to tol = {tol:g}")
        sampled = train(source, tol, ranks, settings.checkpoint, progress)
    made: list[Surrogate] = []

    def shared() -> tuple[Surrogate, list[str], str]:
        assert sampled is not None
        progress.say(f"{sampled.points} snapshots; validation error: {sampled.error:.1e}")
        chosen = [f"tol is {tol:g}, which suits a table in {names}."] * (tol != settings.tol)
        cure = _cure(system, sampled, tol, source.fronts, names)
        chosen += [cure] * (sampled.error > tol)
        made.append(light := _surrogate(replace(system, ports=[]), sampled, tol, chosen))
        size = sum(field.basis.nbytes for field in sampled.model.local.fields)
        if size > min(REPLICATED_BYTES, (settings.memory or np.inf) / 64) and ranks.size > 1:
            group = replace(light.network.groups[0], local=sampled.model.without_bases().local)
            light = replace(light, network=replace(light.network, groups=(group,)))
        return light, sampled.defects, cure

    surrogate, defects, cure = ranks.on_root(shared)
    warn_of(defects)
    warn_if_inaccurate(surrogate.report.validation_error, tol, cure)
    return Model(made[0] if made else surrogate, comm)


def _cure(system: System, sampled: Sampled, tol: float, fronts: tuple[str, ...], names: str) -> str:
    """What misses ``tol`` in a table of the parameters ``names``, and what to do about it."""
    missed = [key for key, error in sampled.errors.items() if error > tol]
    which = listing(system.outputs[key] if isinstance(key, int) else key for key in missed)
    if set(missed) <= set(fronts):
        return (
            f"Only the field {which} misses tol, as its fronts move with the parameters. All "
            "outputs meet it."
        )
    return (
        f"More snapshots hardly help with {which}. Ask for a larger tol, narrow the ranges of "
        f"{names}, or smooth any kink in the formulas that hold them."
    )


@contextmanager
def sampling(
    systems: Systems, system: System, family: Family, comm: Any, memory: float | None
) -> Iterator[Snapshots]:
    """Each rank's source of snapshots, if it has the memory. All ranks must call."""
    check_tasks_are_joined(comm)
    ranks, (free, threads) = Ranks(comm), share_of_node(comm)
    ranks.agree("problems or settings", system.dofs, system.box.ranges, system.outputs, memory)
    need = factor_bytes(system.dofs, system.dim) + subdomain_bytes(system.dofs, system.dim, 60)
    with threadpool_limits(threads), ExitStack() as stack, ranks.guard():
        if need > (memory or free):
            raise InputError(
                "With a shape that moves, inertia or a species, each rank solves the whole device, "
                f"which needs about {need / 1e9:.2g} GB on one rank, but "
                f"{(memory or free) / 1e9:.2g} GB are there. Use fewer ranks on each node, coarsen "
                "the mesh, or set memory= by hand."
            )
        factors = FactorCache(Ranks(), False, np.inf)
        stack.callback(factors.destroy)
        kind = SteadySnapshots if system.nonlinear else Snapshots
        stack.callback((source := kind(systems, system.box, family, factors)).close)
        yield source


def _surrogate(system: System, sampled: Sampled, tol: float, notes: list[str]) -> Surrogate:
    """The network of the one local model. It has no unknowns, and all its modes are served."""
    network = TraceNumbering(system, [], [], (np.empty(0), np.empty(0))).network([sampled.model])
    numbers = {name: index for index, name in enumerate(system.outputs)}
    # The errors were measured where they are greatest, and an estimate cannot tell where that is.
    errors = {each.name: sampled.errors[each.name] / 3 for each in sampled.model.local.fields}
    errors |= {name: sampled.errors.get(index, 0.0) / 3 for name, index in numbers.items()}
    floor_errors = {
        name: errors[name] / (1 if index in sampled.vanishing else FLOOR)
        for name, index in numbers.items()
    }
    for name, index in numbers.items():
        if index in sampled.vanishing:
            notes.append(f"The output {name!r} reaches zero, so tol refers to its usual size.")
    notes += [
        f"The output {name!r} can be a small difference of its terms, and tol refers to those."
        for name in _cancelling(system, network)
    ]
    notes = [*system.notes, *notes]
    report = Report(tol, sampled.error, errors, floor_errors, system.dofs, {}, tuple(notes))
    served = Truncation(np.empty(0, dtype=bool), (sampled.model.local.modes,))
    return Surrogate(
        system.box.ranges, system.outputs, network, served, None, system.patches, report
    )


def _cancelling(system: System, network: Network) -> list[str]:
    """The outputs in which the shares of several drives can nearly cancel."""
    state = direct.solve(network, system.box.trials(100, seed=0))
    ((local, offers),) = ((each.local, each.offers) for each in network.groups)
    gross = abs(local.response(state.weights[0][:, 0])).sum(axis=2) @ abs(offers)
    pairs = zip(system.outputs, (abs(state.outputs) < 0.3 * gross).any(axis=0), strict=True)
    return [name for name, cancels in pairs if cancels]
