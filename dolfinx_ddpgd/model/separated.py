"""The local model of a proper generalised decomposition."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from dolfinx_ddpgd.core.arrays import Array

from .local import Linear, LocalModel, bilinear_slopes, combined, mixed
from .validity import require, require_indices, require_numbers


@dataclass(frozen=True, eq=False)
class SeparatedModel(LocalModel):
    """The response R(μ) = Σₘ ψₘ(μ) Rₘ, with tabulated parametric modes ψₘ.

    A query solves nothing in the subdomain, but the tables grow fast with the parameters
    (Discacciati, Evans and Giacomini, arXiv:2507.06861).

    Attributes:
        mode_weights: The place of each ψₘ among the weights.
        responses: The matrices Rₘ, of shape (modes, rows, columns).
    """

    kind: ClassVar[str] = "separated"

    mode_weights: Array
    responses: Array

    @property
    def modes(self) -> int:
        return len(self.mode_weights)

    @property
    def terms(self) -> int:
        return self.modes

    @property
    def memory(self) -> int:
        return self.modes * sum(self.shape)

    @property
    def operations(self) -> float:
        return self.responses.size

    def core_response(self, weights: Array) -> Array:
        return combined(self.responses, weights[..., self.mode_weights])

    def core_rows(self, weights: Array, amounts: Array) -> Array:
        return mixed(self.responses, weights[..., self.mode_weights], amounts)

    def field_inputs(self, weights: Array, amounts: Array) -> tuple[Array, Array]:
        return weights[..., self.mode_weights], amounts

    def core_sensitivity(self, weights: Array, left: Array, right: Array) -> tuple[Array, ...]:
        psi = weights[:, self.mode_weights]
        by_mode, pushed, pulled = bilinear_slopes(self.responses, psi, left, right)
        by_weight = np.zeros(weights.shape)
        np.add.at(by_weight.T, self.mode_weights, by_mode.T)
        return by_weight, pushed, pulled

    def mapped(self, on_rows: Linear, on_columns: Linear) -> Self:
        return replace(self, responses=on_columns(on_rows(self.responses)))

    def leading(self, modes: int, columns: Array) -> Self:
        fields = (f.with_cores(lambda core: core[:modes].take(columns, 2)) for f in self.fields)
        weights, responses = self.mode_weights[:modes], self.responses[:modes]
        return replace(self, mode_weights=weights, responses=responses, fields=tuple(fields))

    def with_core_rows(self, cores: Array) -> Self:
        return replace(self, responses=np.concatenate([self.responses, cores], axis=1))

    def used_rows(self) -> Array:
        return np.asarray(self.responses.any(axis=(0, 2)))

    def check_arrays(self) -> tuple[int, int]:
        require_indices(self.mode_weights, 1, len(self.weights.slots))
        require(self.modes > 0, "weights")
        require_numbers(self.responses, (self.modes, *self.shape))
        return self.modes, self.shape[1]
