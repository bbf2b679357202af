"""Take snapshots in rounds, until their interpolant foresees the next ones well enough.

Each round solves where the interpolant so far is least sure. Those snapshots first measure its
error, near the worst that it has, and then improve it. Every rank solves at some of the points;
the first rank alone holds the snapshots and fits them.
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.ranges import Box
from dolfinx_ddpgd.core.runtime.progress import Progress
from dolfinx_ddpgd.core.runtime.ranks import Ranks
from dolfinx_ddpgd.offline.checkpoint import Checkpoint
from dolfinx_ddpgd.offline.forecast import Forecast
from dolfinx_ddpgd.offline.wiring import PortModel

from .collection import Collection
from .doubts import Doubts
from .fitted import Fit, Key
from .scales import ScaledLearner, places_in
from .snapshots import NewTerm, Snapshot, Snapshots

# Beyond this the fit itself takes minutes in each round.
_MOST_POINTS = 4000
_CHUNK_BYTES = 2**28
# Of the final check's points, this many are solved directly and audited.
_EXACT = 2


@dataclass(frozen=True, eq=False)
class Sampled:
    """A fitted local model, and what is known of its errors.

    Attributes:
        importance: For each mode, about the relative error that dropping it would cause.
        errors: The worst of each quantity at points that it was not fitted to: by port or output,
            and by the name of a field.
        vanishing: The ports and outputs that pass through zero.
        points: How many snapshots it took.
        defects: What the mass audit found.
    """

    model: PortModel
    importance: Array
    errors: dict[int | str, float]
    vanishing: set[int]
    points: int
    defects: list[str]

    @property
    def error(self) -> float:
        """The worst of all errors."""
        return max(self.errors.values())


@dataclass(frozen=True, eq=False)
class _Chunk:
    snapshots: tuple[Snapshot, ...]


def train(
    source: Snapshots, tol: float, ranks: Ranks, folder: Path | None, progress: Progress
) -> Sampled | None:
    """Fit a local model to ``tol``, or as nearly as it can. All must call; rank 0 gets it."""
    while True:
        try:
            return _Rounds(source, tol, ranks, folder, progress).run()
        except NewTerm as found:
            with ranks.guard():
                source.settle(*found.args)


class _Rounds:
    def __init__(
        self, source: Snapshots, tol: float, ranks: Ranks, folder: Path | None, progress: Progress
    ) -> None:
        self._source, self._tol, self._ranks, self._progress = source, tol, ranks, progress
        self._box, self._dim = source.box, len(source.box.ranges)
        self._shaping = self._box.indices(source.family.ranges)
        # The error of a snapshot, and what may be left out. With few parameters digits are cheap.
        self._noise = tol / (20 if self._dim > 3 else 80 if self._dim == 3 else 300)
        self._forecast = Forecast(progress, ranks.rank == 0)
        point = self._box.sample(1, seed=0)
        with ranks.guard():
            first = source.exact(point[0])
        self._steps = Checkpoint(folder, ranks).given(
            self._box.ranges, tol, first, source.family.fingerprint()
        )
        self._chunk = max(ranks.size, _CHUNK_BYTES // (5 * first.dofs.nbytes))
        self._defects = dict(first.defects)
        self._collection = Collection(first, self._dim, self._noise)
        self._collection.add(point, [first])
        self._learner = ScaledLearner(self._box, self._noise)
        self._fit: Fit | None = None
        # The snapshots after which the fields with fronts are given up on.
        self._patience = np.inf
        # For each round: the snapshots that were fitted, and the errors at the next ones.
        self._history: list[tuple[int, dict[Key, Array]]] = []

    def run(self) -> Sampled | None:
        ranks = self._ranks
        if self._dim == 0:  # the first snapshot is the model
            self._fit = Fit.of(self._collection, self._source, self._learner, self._noise)
            self._history.append((1, {key: np.zeros(1) for key in self._fit.quantities}))
            return self._result() if ranks.rank == 0 else None
        self._take(self._box.cover(2 * self._dim + 2, seed=1)[-(4 * self._dim + 2) :], exact=False)
        while True:
            points, is_check = ranks.on_root(self._plan)
            exact, others = np.vsplit(points, [_EXACT * is_check])
            self._take(exact, exact=True)
            self._take(others, exact=False)
            if ranks.on_root(partial(self._measure, is_check)):
                with ranks.guard():
                    return self._result() if ranks.rank == 0 else None

    def _plan(self) -> tuple[Array, bool]:
        """Fit what there is, and choose the next points. Tells whether they are the final check."""
        count = len(self._collection.points)
        before = self._fit
        self._fit = Fit.of(self._collection, self._source, self._learner, self._noise)
        candidates = _candidates(self._fit.box, 200 + min(count, 1200), seed=count)
        is_check = bool(self._history) and (self._worst(-1) <= self._tol or self._is_hopeless())
        size = _EXACT if is_check else self._round_size(count)
        many = _candidates(self._box, 2000, seed=count + 1)
        doubts = on_shapes = Doubts(self._fit, self._collection.points, self._box, many)
        if not is_check and len(shapes := self._few_shapes(candidates, size)):
            candidates, many = self._on(shapes, candidates), self._on(shapes, many)
            on_shapes = Doubts(self._fit, self._collection.points, self._box, many)
        chosen = self._least_sure(candidates, size)
        chosen = chosen[np.lexsort([np.arange(len(chosen)), *chosen[:, self._shaping].T])]
        # Where the interpolant is wrongly sure, other signs or chance must find it out.
        others = [on_shapes.changes(before), doubts.misfits(self._source.witnesses, self._noise)]
        others.append(self._box.sample(max(1, size // 20), seed=count + 1))
        return _distinct(np.vstack([chosen, *others]), self._collection.points), is_check

    def _least_sure(self, candidates: Array, count: int) -> Array:
        count = min(count, len(candidates))
        places = places_in(self._learner.box, candidates)
        return candidates[self._learner.learner.least_sure(places, count)]

    def _few_shapes(self, candidates: Array, size: int) -> Array:
        """Points whose shapes a round is to share, as each shape costs an assembly; or none."""
        others = self._dim - len(self._shaping)
        if others in (0, self._dim) or size < 12:
            return candidates[:0]
        return self._least_sure(candidates, max(4, size // (2 + 2 * min(others, 2))))

    def _on(self, shapes: Array, points: Array) -> Array:
        """The points, each with the shape of one of some others."""
        shared = points.copy()
        shared[:, self._shaping] = np.resize(shapes, shared.shape)[:, self._shaping]
        return np.unique(shared, axis=0)

    def _round_size(self, count: int) -> int:
        """A quarter more snapshots, or fewer once the fall of the error shows that they will do."""
        share = 0.25
        if len(self._history) >= 3:
            recent = range(len(self._history))[-5:]
            counts, errors = zip(
                *((self._history[i][0], self._worst(i)) for i in recent), strict=True
            )
            rate = max(-np.polyfit(np.log(counts), np.log(errors), 1)[0], 1.0)
            wanted = counts[-1] * (errors[-1] / self._tol) ** (1 / rate)
            share = np.clip(wanted / count - 1, 0.06, share)
        return int(share * count) + self._dim + 1

    def _take(self, points: Array, exact: bool) -> None:
        """Share out the snapshots at some points, and collect them on the first rank."""
        for start in range(0, len(points), self._chunk):
            chunk = points[start : start + self._chunk]
            steps = self._steps.given(chunk, exact)
            found = steps.step("snapshots", _Chunk, partial(self._solved, chunk, exact))
            with self._ranks.guard():
                if self._ranks.rank == 0:
                    self._collect(chunk, found.snapshots)

    def _solved(self, points: Array, exact: bool) -> _Chunk:
        # The residuals of iterations would leak mass, and a pressure level, through a port.
        exact = exact or bool(self._source.centre.ports)

        def guessed() -> list[dict[str, Array]]:
            nothing = np.zeros((len(points), 1))
            return self._collection.guesses(self._fit.shares(points) if self._fit else nothing)

        ranks, source = self._ranks, self._source
        guesses, share = [] if exact else ranks.on_root(guessed), ranks.share(len(points))
        with ranks.guard():
            if exact:
                own = [source.exact(point) for point in points[share]]
            else:
                own = list(source.near(points[share], guesses[share], self._noise))
        return _Chunk(tuple(each for part in ranks.gather_large(own) for each in part))

    def _collect(self, points: Array, snapshots: tuple[Snapshot, ...]) -> None:
        for point, snapshot in zip(points, snapshots, strict=True):
            self._defects |= snapshot.defects
            if not {*snapshot.rows, *snapshot.columns} <= self._source.labels.keys():
                self._source.exact(point)  # weights cannot be sent, so it meets them itself
        self._collection.add(points, snapshots)

    def _measure(self, is_check: bool) -> bool:
        """Note the errors of the fit at the snapshots since. Tells whether the training is over."""
        assert self._fit is not None
        count, was_hopeless = self._fit.interpolation.matrix.shape[1], self._is_hopeless()
        self._history.append((count, self._fit.errors(self._collection, self._source)))
        if self._patience == np.inf and self._worst(-1, with_fronts=False) <= self._tol:
            self._patience = max(1.2 * count, 40 * self._dim)
        self._progress.hint(f"{count} snapshots: error {self._worst(-1):.1e}")
        self._forecast.follow(
            self._worst(-1) / self._tol,
            f"{self._dim} parameters shape the operator, so it takes very many full-order solves",
            "Raise tol, narrow the ranges, or use more ranks.",
            most=_MOST_POINTS / count,
        )
        if is_check and self._worst(-1) > self._tol and not was_hopeless:
            return False
        return is_check

    def _worst(self, index: int, with_fronts: bool | None = None) -> float:
        """The worst error of a round; by default, fronts count while there is hope."""
        if with_fronts is None:
            with_fronts = self._history[-1][0] < self._patience < np.inf
        errors = self._history[index][1].items()
        counted = (
            e for key, e in errors if with_fronts or self._name(key) not in self._source.fronts
        )
        return float(max(each.max() for each in counted)) + 1e-300

    def _name(self, key: Key) -> int | str:
        """The number of a quantity's port or output, or the name of its field."""
        return (
            self._source.centre.subdomain.samplers[key[0]].name
            if isinstance(key[1], bool)
            else key[0]
        )

    def _is_hopeless(self) -> bool:
        """Whether the snapshots have run out, or tripling them has not even halved the error."""
        if not self._history:
            return False
        count, indices = self._history[-1][0], range(len(self._history))
        early = [
            self._worst(i) for i in indices if 10 * self._dim <= self._history[i][0] <= count / 3
        ]
        late = min(self._worst(i) for i in indices[-3:])
        return count * 1.25 > _MOST_POINTS or (bool(early) and late > early[-1] / 2)

    def _steepest(self) -> tuple[Array, Array]:
        """The two neighbouring points between which the first field changes fastest."""
        points, values = self._collection.points, self._collection.flow(0).values
        units, norms = self._box.to_unit(points), np.linalg.norm(values, axis=(1, 2)) + 1e-300
        distances, near = KDTree(units).query(units, np.arange(2, 2 * self._dim + 2))
        gaps = np.linalg.norm(values[near] - values[:, None], axis=(2, 3)) / norms[:, None]
        first, place = np.unravel_index((gaps / np.sqrt(distances)).argmax(), gaps.shape)
        return points[first], points[near[first, place]]

    def _result(self) -> Sampled:
        """The last fit. Its errors are those of the final check, and of the round before."""
        assert self._fit is not None
        if self._worst(-1, with_fronts=False) > self._tol:
            self._source.check_continuous(*self._steepest(), 3 * self._tol)
        errors = dict[int | str, float]()
        for key, quantity_errors in (p for _, each in self._history[-2:] for p in each.items()):
            name = self._name(key)
            errors[name] = max(errors.get(name, self._noise), float(quantity_errors.max()))
        pairs = self._fit.quantities.items()
        importance = self._fit.interpolation.sizes.copy()
        importance[: self._dim + 1] = 1e300
        return Sampled(
            self._fit.model(self._collection, self._source),
            importance,
            errors,
            {port for (port, kind), q in pairs if q.vanishes.any() and not isinstance(kind, bool)},
            len(self._collection.points),
            list(self._defects.values()),
        )


def _candidates(box: Box, count: int, seed: int) -> Array:
    """Random points, denser towards the box's faces, and many on its faces and corners."""
    random = np.random.default_rng(seed)
    places = np.cos(np.pi * random.random((count, len(box.ranges))))
    places *= random.choice([1, 1, 1.3, 100], (count, 1))
    return box.from_unit(np.unique(np.clip(places, -1, 1), axis=0) / 2 + 0.5)


def _distinct(points: Array, known: Array) -> Array:
    """Some points in their order, less those that came before or are known."""
    first = np.unique(np.vstack([known, points]), return_index=True, axis=0)[1] - len(known)
    return points[np.sort(first[first >= 0])]
