"""How far an answer is from a better one.

An error is relative to the better value, or to its *noise floor* where that is larger. Fields are
measured in L2, through their coefficients in orthonormal bases. A field is known by its name; where
the measure is *strict*, by its name and its patch, and its flow counts apart from its level. A
wall field is also measured in the norm that its output is, and the worse error counts.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_ddpgd.core.arrays import Array

from .network import Network
from .walls import wall_field_name

_TINY = 1e-150


def pooled(network: Network, squares: Iterable[Array], strict: bool) -> dict[Hashable, Array]:
    """For each field, the root of the sum of some squares, given one for each local field."""
    sums: dict[Hashable, Array] = {}
    for (_, field), square in zip(network.fields, squares, strict=True):
        key = (field.name, field.patch) if strict else field.name
        sums[key] = sums.get(key, 0.0) + square
    return {key: np.sqrt(total) for key, total in network.total(sums).items()}


def field_norms(
    network: Network, coefficients: Sequence[Array], strict: bool, whole: bool = True
) -> dict[Hashable, Array]:
    """The norm of each field at each point: of the whole field, or of the flow less its level."""
    pairs = zip(network.fields, coefficients, strict=True)
    parts = (field.whole(each) if whole else field.flow(each) for (_, field), each in pairs)
    return pooled(network, ((each**2).sum(axis=(1, 2)) for each in parts), strict)


def flow_norms(network: Network, coefficients: Sequence[Array]) -> dict[Hashable, Array]:
    """In each patch, the norm of the flow; or that of the whole field, where the level cancels."""
    whole, flow = (field_norms(network, coefficients, True, each) for each in (True, False))
    return {key: np.minimum(whole[key], flow[key]) for key in whole}


def _wall_norms(network: Network, points: Array, coefficients: Sequence[Array]) -> dict[str, Array]:
    """The mean or the maximum of the shear stress in each wall field, at each point."""
    found = {}
    for reader, places in zip(network.wall_readers, network.wall_pieces, strict=True):
        rows = np.hstack([points[:, :0], *(coefficients[index][:, 0] for index in places)])
        # Each rank's part of the wall has a key of its own, so that none is added to another.
        key = tuple(int(network.fields[index][1].nodes[0]) for index in places)
        parts = np.array(list(network.total({key: reader.norms(points, rows)}).values()))
        is_mean = reader.output.statistic == "mean"
        found[wall_field_name(reader.output.name)] = parts.sum(0) if is_mean else parts.max(0)
    return found


def output_sizes(outputs: Array, floors: Array) -> Array:
    """What each output's error is relative to: its magnitude, or its noise floor if larger."""
    return np.maximum(np.maximum(abs(outputs), floors), _TINY)


@dataclass(frozen=True, eq=False)
class Reference:
    """The answer that errors are measured against, at rows of points, in a network's bases.

    Attributes:
        coefficients: For each local field: (points, copies, width).
        output_floors: The noise floor of each output: (points, outputs).
        floor_squares: For each local field, the square of its noise floor: (points,).
        beyond: For a full-order answer, the squared norm of what each local basis misses.
    """

    network: Network
    points: Array
    outputs: Array
    coefficients: list[Array]
    output_floors: Array
    floor_squares: list[Array]
    beyond: list[Array] | None = None

    @property
    def output_sizes(self) -> Array:
        """What the error of each output is relative to: (points, outputs)."""
        return output_sizes(self.outputs, self.output_floors)

    def field_sizes(self, strict: bool, whole: bool = True) -> dict[Hashable, Array]:
        """What the error of each field is relative to; or, if strict, that of its flow."""
        network, given = self.network, self.coefficients
        norms = field_norms(network, given, strict) if whole else flow_norms(network, given)
        floors = pooled(network, self.floor_squares, strict)
        return {key: np.maximum(np.maximum(norms[key], floors[key]), _TINY) for key in norms}

    def magnitudes(self) -> dict[Hashable, tuple[Array, Array]]:
        """Values and noise floors: of the outputs by number, and the flows by name and patch."""
        norms = flow_norms(self.network, self.coefficients)
        floors = pooled(self.network, self.floor_squares, strict=True)
        found: dict[Hashable, tuple[Array, Array]] = {k: (norms[k], floors[k]) for k in norms}
        found |= enumerate(zip(self.outputs.T, self.output_floors.T, strict=True))
        return found

    def field_errors(self, coefficients: Sequence[Array], strict: bool) -> dict[str, Array]:
        """By name, each field's relative error at each point; if strict, the worst of any patch."""
        network = self.network
        gaps = [ours - theirs for ours, theirs in zip(coefficients, self.coefficients, strict=True)]
        outside = pooled(network, self.beyond, strict) if self.beyond is not None else {}
        errors: dict[str, Array] = {}
        for whole in (True, False) if strict and network.has_levels else (True,):
            distances = field_norms(network, gaps, strict, whole)
            for key, size in self.field_sizes(strict, whole).items():
                name = key[0] if isinstance(key, tuple) else str(key)
                error = np.hypot(distances[key], outside.get(key, 0)) / size
                errors[name] = np.maximum(errors.get(name, 0), error)
        for name, distance in _wall_norms(network, self.points, gaps).items():
            errors[name] = np.maximum(errors[name], distance / self._wall_sizes[name])
        return errors

    @cached_property
    def _wall_sizes(self) -> dict[str, Array]:
        """What the error of each wall field is relative to, in the norm of its output."""
        sizes = _wall_norms(self.network, self.points, self.coefficients)
        floors = pooled(self.network, self.floor_squares, strict=False)
        for name, reader in zip(sizes, self.network.wall_readers, strict=True):
            floor = floors[name] * reader.least_viscosity(self.points)
            sizes[name] = np.maximum(np.maximum(sizes[name], floor), _TINY)
        return sizes

    def output_errors(self, outputs: Array) -> Array:
        """Each output's relative error at each point: (points, outputs)."""
        return abs(outputs - self.outputs) / self.output_sizes

    def errors(
        self, outputs: Array, coefficients: Sequence[Array], strict: bool
    ) -> dict[str | int, Array]:
        """The relative errors at each point: of the fields by name, and the outputs by number."""
        errors: dict[str | int, Array] = dict(enumerate(self.output_errors(outputs).T))
        errors.update(self.field_errors(coefficients, strict).items())
        return errors
