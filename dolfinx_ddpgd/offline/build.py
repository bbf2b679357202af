"""From a system to a model that meets its tolerance. All ranks run this alike.

An attempt trains a rich network, truncates it, and measures both against full-order solutions. If
either falls short of its share of the `ErrorBudget`, another attempt trains more finely.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import listing
from dolfinx_ddpgd.core.runtime.progress import Progress
from dolfinx_ddpgd.model.model import Model
from dolfinx_ddpgd.model.network import Network
from dolfinx_ddpgd.model.surrogate import Surrogate, warn_if_inaccurate

from .accuracy.condensation import condense, loosest_rtol
from .accuracy.noise_floors import Calibration, FloorFactors
from .accuracy.report import name_of, report_of, worst_errors
from .accuracy.truncation import Cut, Ranking, hardest_point, truncate
from .accuracy.validation import Truth, Validator, rich_errors
from .audit import warn_of
from .budget import ErrorBudget, QueryBudget
from .interfaces.two_level import ReducedSystem
from .local.choice import budget_for
from .parallel.decomposition import Decomposition, decomposed
from .parallel.shared_network import SharedNetwork
from .settings import REPLICATED_BYTES, Settings
from .solvers.singular import check_regular
from .system import System
from .training import Trained, Training

_COARSE_VECTORS = 2
_MOST_ATTEMPTS = 3


@dataclass(frozen=True, eq=False)
class _Attempt:
    """A surrogate without its spatial bases, and what validating it has shown.

    Attributes:
        bases: The spatial bases of this rank's subdomains.
        rich_error: The worst error of the rich network.
        above_tol: The names of the fields and outputs that miss the tolerance.
        unfinished: A sentence for each loop that ran out of steps.
        defects: What the mass audit found.
    """

    surrogate: Surrogate
    bases: dict[int, list[Array]]
    rich_error: float
    above_tol: list[str]
    unfinished: list[str]
    defects: list[str]


def build(system: System, settings: Settings, comm: Any) -> Model:
    """Build the model of a system. All ranks must call, and all get it."""
    progress = Progress(settings.progress and comm.rank == 0)
    largest = max(recipe.size for recipe in system.recipes)
    progress.say(
        f"Assembling {system.dofs:,} dofs in {len(system.recipes)} subdomains of up to "
        f"{largest:,}, on {comm.size} rank{'s' * (comm.size > 1)}"
    )
    nodal = sum(port.size for port in system.ports) * 2 // len(system.recipes)
    columns = max(60, nodal if settings.traces == "nodal" else 0)
    with decomposed(system, comm, columns=columns, memory=settings.memory) as parts:
        attempt, at_the_limit = _best_attempt(parts, settings, progress)
        surrogate = parts.ranks.on_root(lambda: _for_queries(attempt.surrogate, settings, progress))
        surrogate = _with_bases(surrogate, attempt.bases, parts, settings.memory)
    warn_of(attempt.defects)
    error = surrogate.report.validation_error
    warn_if_inaccurate(error, settings.tol, _cure(attempt, at_the_limit))
    return Model(surrogate, comm)


def _best_attempt(
    parts: Decomposition, settings: Settings, progress: Progress
) -> tuple[_Attempt, bool]:
    """The last attempt, and whether finer training had stopped helping."""
    training = Training(parts, settings.checkpoint, progress, settings.shared_modes)
    budget, before = budget_for(parts, float(settings.tol)), np.inf
    for attempts_left in reversed(range(_MOST_ATTEMPTS)):
        trained = training.run(budget, nodal=settings.traces == "nodal")
        attempt = _validated(parts, trained, budget, settings.traces == "nodal", progress)
        error = attempt.rich_error
        if attempt.surrogate.report.validation_error <= budget.tol and error <= budget.rich:
            return attempt, False
        # A value that is lost altogether has an error of about 1, however near it has come.
        finer = budget.finer(error)
        is_lost = max(each.quality.error for each in trained.all) > budget.tol
        if finer is None or is_lost or before / 2 < error < 0.1:
            return attempt, True
        if attempts_left == 0 or max(trained.shortfalls.values()) > budget.tol:
            break
        budget, before = finer, error
        progress.say("That is not accurate enough: enriching further")
    return attempt, False


def _validated(
    parts: Decomposition, trained: Trained, budget: ErrorBudget, nodal: bool, progress: Progress
) -> _Attempt:
    """Wire the local models, truncate the network, and compare it with full-order solutions."""
    system, traces = parts.system, trained.traces
    numbering = parts.numbering(traces.counts)
    coarse = numbering.leading([0 if nodal else _COARSE_VECTORS] * len(system.ports))
    whole = replace(numbering.network([each.model for each in trained.all]), coarse=coarse)
    network = _share(parts, whole)
    names = numbering.spread([port.name for port in system.ports])
    check_regular(network, system.box.centre, names.__getitem__)
    progress.say("Spatial modes are done; validating against full-order solves")

    box, validator = whole.box(system.box.ranges), Validator(parts, trained.own)
    rich = ReducedSystem.of(parts, network, traces.counts, traces.vectors_by_port)

    def truths_at(points: list[Array]) -> list[Truth]:
        rows = np.reshape(points, (len(points), len(box.ranges)))
        return validator.coupled(rich, trained.coarse or rich, rows, budget.tol)

    # A large network's solves are costly, and its errors, being sums of many, vary less.
    enough = max(traces.enough // 2, 8) if network.is_large else traces.enough
    sample = network.solve(box.trials(min(96, enough), seed=4))
    calibration = Calibration.of(sample)
    points = [*calibration.doubtful_points(), *system.box.sample(3, seed=6)]
    truths = truths_at(points[: None if box.ranges else 1])
    floors = calibration.factors(network, [(each.point, each.zeros) for each in truths])
    network = floors.applied(network)

    def judging(attempt: int) -> Array:
        count, seed = min(200, 2 * enough + 5) if box.ranges else 1, 5 + 10 * attempt
        return np.vstack([box.sample(count, seed), box.trials(count // 4, seed + 2)])

    modes = [trained.all[index].quality.importance for index in parts.subdomains]
    ranking = Ranking(traces.importance, modes)
    cut = truncate(replace(sample, network=network), ranking, budget, judging, strict=True)
    if box.ranges:
        # Only ordinary points: a corner is often one at which the modes are exact.
        hardest = hardest_point(network, box.sample(min(200, 3 * enough), seed=3))
        truths += truths_at([hardest, cut.best, cut.worst])
    attempt = _reported(parts, trained, floors.applied(whole), network, cut, truths, floors, budget)
    progress.say(f"Validation error: {attempt.surrogate.report.validation_error:.1e}")
    return attempt


def _share(parts: Decomposition, whole: Network) -> SharedNetwork:
    """This rank's share of the network of all subdomains."""
    own = replace(whole, groups=tuple(whole.groups[index] for index in parts.subdomains))
    return SharedNetwork.of(own, parts.ranks, parts.group.rank == 0)


def _reported(
    parts: Decomposition,
    trained: Trained,
    whole: Network,
    network: SharedNetwork,
    cut: Cut,
    truths: list[Truth],
    floors: FloorFactors,
    budget: ErrorBudget,
) -> _Attempt:
    system, shortfalls = parts.system, trained.shortfalls
    unseen = max(*(each.quality.error for each in trained.all), *shortfalls.values())
    measured = rich_errors(network, cut.served.of(network), truths, budget.rich, unseen)
    rich, rich_error = parts.ranks.agreed(measured)
    own_modes = dict(zip(parts.subdomains, cut.served.modes, strict=True))
    served = replace(cut.served, modes=tuple(parts.gathered(own_modes.__getitem__)))
    unfinished = [f"{what}, at an error of {at:.1e}." for what, at in shortfalls.items() if at]
    zeros = [
        f"The output {name!r} is zero, up to rounding."
        for index, name in enumerate(system.outputs)
        if all(index in truth.zeros for truth in truths)
    ]
    zeros += [
        f"The output {system.outputs[index]!r} reaches zero. Near there, tol and the estimate "
        "refer to a thousandth of its usual size."
        for index in floors.crossing
    ]
    # What was left undone far below the tolerance is no concern of the user's.
    worth_noting = unfinished if unseen > budget.tol / 100 else []
    notes = (*system.notes, *worth_noting, *zeros)
    interfaces = {port.name: port.size for port in system.ports}
    report = report_of(budget.tol, cut, rich, system.outputs, system.dofs, interfaces, notes)
    ranges, errors = system.box.ranges, worst_errors(cut, rich).items()
    return _Attempt(
        Surrogate(ranges, system.outputs, whole, served, None, system.patches, report),
        {index: [field.basis for field in own.fields] for index, own in trained.own.items()},
        rich_error,
        [name_of(key, system.outputs) for key, error in errors if error > budget.tol],
        unfinished,
        list({claim: text for each in truths for claim, text in each.defects.items()}.values()),
    )


def _for_queries(surrogate: Surrogate, settings: Settings, progress: Progress) -> Surrogate:
    """Spend the room below the tolerance on a condensed table, and on stopping GMRES early."""
    served = SharedNetwork.of(surrogate.served.of(surrogate.network))
    budget = QueryBudget(settings.tol - surrogate.report.validation_error)
    if settings.traces == "nodal":
        rtol = loosest_rtol(served, surrogate.parameters, budget)
        surrogate = replace(surrogate, report=replace(surrogate.report, ksp_rtol=rtol))
    if settings.condense and budget.room > 0:
        surrogate = replace(surrogate, condensed=condense(served, surrogate.parameters, budget))
        progress.say("Condensed" if surrogate.condensed else "Too costly to condense")
    return surrogate


def _with_bases(
    surrogate: Surrogate, own: dict[int, list[Array]], parts: Decomposition, memory: float | None
) -> Surrogate:
    """With all spatial bases if they are small, and otherwise with one rank's share of them."""
    size = sum(parts.gathered(lambda index: sum(basis.nbytes for basis in own[index])))
    if size <= min(REPLICATED_BYTES, (memory or np.inf) / 64):
        own = dict(enumerate(parts.gathered(own.__getitem__)))
    elif parts.group.rank > 0:
        own = {}
    groups = list(surrogate.network.groups)
    for index, bases in own.items():
        groups[index] = replace(groups[index], local=groups[index].local.with_bases(bases))
    return replace(surrogate, network=replace(surrogate.network, groups=tuple(groups)))


def _cure(attempt: _Attempt, at_the_limit: bool) -> str:
    """What to tell the user if a model misses its tolerance."""
    where = [f"That concerns {listing(attempt.above_tol)}."] if attempt.above_tol else []
    cure = "Ask for a larger tol, narrow the ranges, or use more parts."
    if at_the_limit and not attempt.unfinished:
        cure = (
            "Finer training does not help, as rounding takes the digits of what is a tiny "
            "difference of large terms. Ask for a larger tol, narrow the ranges, or use fewer "
            "parts."
        )
    return " ".join([*where, *attempt.unfinished, cure])
