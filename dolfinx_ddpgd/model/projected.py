"""The local model that is projected on a subdomain's spatial modes, and solved for each query."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.linalg import lapack

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import SolverError

from .local import Linear, LocalModel, bilinear_slopes, combined, mixed
from .validity import require, require_indices, require_numbers

_BATCH_ENTRIES = 2**20


@dataclass(frozen=True, eq=False)
class ProjectedModel(LocalModel):
    """The response R(μ) = D + E M⁻¹ B, where each matrix is an affine sum Σₖ θₖ(μ) Xₖ.

    The *state* a = M⁻¹ B y holds the amplitudes of the spatial modes. A query costs one dense
    solve of their number, however many parameters there are. This is the reduced basis method
    (Quarteroni, Manzoni and Negri, 2016); `ProjectedTrainer` says how the matrices arise.

    Attributes:
        term_weights: The place of each θₖ among the weights.
        direct: D, of shape (terms, rows, columns).
        readout: E, of shape (terms, rows, modes).
        operator: M, of shape (terms, modes, modes).
        loads: B, of shape (terms, modes, columns).
    """

    kind: ClassVar[str] = "projected"

    term_weights: Array
    direct: Array
    readout: Array
    operator: Array
    loads: Array

    @property
    def modes(self) -> int:
        return self.operator.shape[1]

    @property
    def terms(self) -> int:
        return len(self.term_weights)

    @property
    def memory(self) -> int:
        return (len(self.term_weights) + self.modes) * (self.modes + sum(self.shape))

    @property
    def operations(self) -> float:
        arrays = (self.direct, self.readout, self.operator, self.loads)
        # A factorisation runs at many times the speed of a sum, which waits for the memory.
        return sum(each.size for each in arrays) + self.modes**2 * (self.modes + self.shape[1]) / 20

    def core_response(self, weights: Array) -> Array:
        theta = weights[..., self.term_weights]
        states = self._solved(theta, combined(self.loads, theta))
        return combined(self.direct, theta) + combined(self.readout, theta) @ states

    def core_rows(self, weights: Array, amounts: Array) -> Array:
        theta = weights[..., self.term_weights]
        state = self._state(theta, amounts)
        return mixed(self.direct, theta, amounts) + mixed(self.readout, theta, state)

    def field_inputs(self, weights: Array, amounts: Array) -> tuple[Array, Array]:
        theta = weights[..., self.term_weights]
        return theta, np.concatenate([amounts, self._state(theta, amounts)], axis=-1)

    def core_sensitivity(self, weights: Array, left: Array, right: Array) -> tuple[Array, ...]:
        """With the adjoint z = M⁻ᵀEᵀl, the slope by θₖ is lᵀ(Dₖ r + Eₖ a) + zᵀ(Bₖ r − Mₖ a)."""
        theta = weights[:, self.term_weights]
        state = self._state(theta, right)
        direct = bilinear_slopes(self.direct, theta, left, right)
        readout = bilinear_slopes(self.readout, theta, left, state)
        adjoint = self._solved(theta, readout[2][..., None], transposed=True)[..., 0]
        loads = bilinear_slopes(self.loads, theta, adjoint, right)
        operator = ((adjoint @ self.operator) * state).sum(axis=2).T
        by_weight = np.zeros(weights.shape)
        np.add.at(by_weight.T, self.term_weights, (direct[0] + readout[0] + loads[0] - operator).T)
        return by_weight, direct[1] + readout[1], direct[2] + loads[2]

    def mapped(self, on_rows: Linear, on_columns: Linear) -> Self:
        direct, readout = on_columns(on_rows(self.direct)), on_rows(self.readout)
        return replace(self, direct=direct, readout=readout, loads=on_columns(self.loads))

    def leading(self, modes: int, columns: Array) -> Self:
        inputs = np.append(columns, self.shape[1] + np.arange(modes))
        return replace(
            self,
            readout=np.ascontiguousarray(self.readout[..., :modes]),
            operator=np.ascontiguousarray(self.operator[:, :modes, :modes]),
            loads=np.ascontiguousarray(self.loads[:, :modes]),
            fields=tuple(f.with_cores(lambda core: core.take(inputs, 2)) for f in self.fields),
        )

    def with_core_rows(self, cores: Array) -> Self:
        of_columns, of_state = np.split(cores, [self.shape[1]], axis=2)
        direct = np.concatenate([self.direct, of_columns], axis=1)
        return replace(self, direct=direct, readout=np.concatenate([self.readout, of_state], 1))

    def used_rows(self) -> Array:
        return self.direct.any(axis=(0, 2)) | self.readout.any(axis=(0, 2))

    def check_arrays(self) -> tuple[int, int]:
        require_indices(self.term_weights, 1, len(self.weights.slots))
        terms, (rows, columns) = len(self.term_weights), self.shape
        require(terms > 0, "weights")
        require_numbers(self.direct, (terms, rows, columns))
        require_numbers(self.readout, (terms, rows, self.modes))
        require_numbers(self.operator, (terms, self.modes, self.modes))
        require_numbers(self.loads, (terms, self.modes, columns))
        return terms, columns + self.modes

    def _state(self, theta: Array, amounts: Array) -> Array:
        return self._solved(theta, mixed(self.loads, theta, amounts)[..., None])[..., 0]

    def _solved(self, theta: Array, loads: Array, transposed: bool = False) -> Array:
        """M⁻¹ times loads of shape (..., modes, any), a few matrices at a time."""
        if loads.size == 0:
            return loads
        rows, given = theta.reshape(-1, theta.shape[-1]), loads.reshape(-1, *loads.shape[-2:])
        solved, step = np.empty(given.shape), max(1, _BATCH_ENTRIES // self.modes**2)
        for start in range(0, len(rows), step):
            for index, matrix in enumerate(
                combined(self.operator, rows[start : start + step]), start
            ):
                # LAPACK stores by columns, so it factorises the transpose, and in place.
                factors, pivots, failure = lapack.dgetrf(matrix.T, overwrite_a=True)
                if failure:
                    raise SolverError(f"The projected operator of {self.name} is singular.")
                solved[index] = lapack.dgetrs(factors, pivots, given[index], int(not transposed))[0]
        return solved.reshape(loads.shape)
