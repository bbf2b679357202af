"""What the model of one subdomain must be able to do, whichever way it was built.

A local model is linear in its *columns*: the terms of its data, and the basis vectors of the traces
that it takes. From their amounts y it gives its *rows*, which are the coordinates of the traces
that it offers and the terms of its outputs, and the coefficients of its fields:

    rows = diag(row weights) · R(μ) · diag(column weights) · y.

The kinds differ only in how they get R(μ): see `SeparatedModel` and `ProjectedModel`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.weights import WeightTable

Linear = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Level:
    """A part of a field that may dwarf the rest, as the level of a pressure does.

    It has a weight and a core of its own, as in `LocalField`, and shares that field's basis.
    """

    weight: int
    core: Array


@dataclass(frozen=True, eq=False)
class LocalField:
    """One field on the nodes that a subdomain owns: ``basis @ (weight · Σₘ ψₘ coreₘ @ inputs)``.

    Attributes:
        patch: The patch that the nodes belong to.
        weight: The place in the model's weights of the one that scales the whole field.
        core: Of shape (terms, rank, inputs). See `LocalModel.field_inputs` for ψ and the inputs;
            a field may use only the leading terms.
        noise_floors: For each column, the norm below which the field counts as zero.
        basis: Of shape (nodes × components, rank), orthonormal in the lumped L2 product.
            It is empty where it was not loaded.
        level: What is added to the field, if anything. A field's *coefficients* are those of the
            flow, followed by those of the level, so that neither is lost in the other.
        vectors: For a field on a wall (see `walls`), what takes the place of ``basis``. An output
            needs it, so every rank holds it, and it is always loaded.
    """

    name: str
    patch: int
    nodes: Array
    weight: int
    core: Array
    noise_floors: Array
    basis: Array
    level: Level | None
    vectors: Array | None = None

    @property
    def width(self) -> int:
        """The number of the field's coefficients."""
        return self.core.shape[1] * (1 if self.level is None else 2)

    def flow(self, coefficients: Array) -> Array:
        """From coefficients along the last axis, the coordinates of the field less its level."""
        return coefficients[..., : self.core.shape[1]]

    def whole(self, coefficients: Array) -> Array:
        """From coefficients along the last axis, the coordinates of the whole field."""
        if self.level is None:
            return coefficients
        return self.flow(coefficients) + coefficients[..., self.core.shape[1] :]

    def with_cores(self, change: Linear) -> "LocalField":
        """The field with a function applied to its core, and to its level's."""
        level = self.level and replace(self.level, core=change(self.level.core))
        return replace(self, core=change(self.core), level=level)


@dataclass(frozen=True, eq=False)
class LocalModel(ABC):
    """The model of one subdomain. Its methods take the values of `weights` along the last axis.

    Attributes:
        kind: What a model file calls the subclass.
        weights: Every scalar function of the parameters; the next two arrays index it.
        noise_floors: For each row that is read as an output and each column, the size below which
            that term counts as zero.
    """

    kind: ClassVar[str]

    name: str
    weights: WeightTable
    row_weights: Array
    column_weights: Array
    noise_floors: Array
    fields: tuple[LocalField, ...]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return len(self.row_weights), len(self.column_weights)

    @property
    @abstractmethod
    def modes(self) -> int:
        """The number of the model's modes. They are ordered, so that the last can be dropped."""

    @property
    @abstractmethod
    def terms(self) -> int:
        """The number of the ψ in `field_inputs`."""

    @property
    @abstractmethod
    def memory(self) -> int:
        """How many numbers the model works with for one parameter value, beside its response."""

    @property
    @abstractmethod
    def operations(self) -> float:
        """About how many multiplications one response takes."""

    @abstractmethod
    def core_response(self, weights: Array) -> Array:
        """The matrix R(μ), of shape (..., rows, columns), without the row and column weights."""

    @abstractmethod
    def core_rows(self, weights: Array, amounts: Array) -> Array:
        """R(μ) times the weighted amounts of the columns, without forming R."""

    @abstractmethod
    def field_inputs(self, weights: Array, amounts: Array) -> tuple[Array, Array]:
        """The ψ and the inputs of every `LocalField`, for the weighted amounts of the columns."""

    @abstractmethod
    def core_sensitivity(self, weights: Array, left: Array, right: Array) -> tuple[Array, ...]:
        """The derivatives of lᵀ R(μ) r, for rows of weights, of l (``left``) and of r (``right``).

        Gives the derivative by each weight, then R r, then lᵀ R, each with a row for each point.
        """

    @abstractmethod
    def mapped(self, on_rows: Linear, on_columns: Linear) -> Self:
        """The model with R transformed. The caller replaces its weights, floors and fields.

        Args:
            on_rows: Acts on the middle axis of an array of shape (any, rows, any).
            on_columns: Acts on the last axis of an array of shape (any, any, columns).
        """

    @abstractmethod
    def leading(self, modes: int, columns: Array) -> Self:
        """The model with its leading modes, and with fields that have only some of the columns."""

    @abstractmethod
    def with_core_rows(self, cores: Array) -> Self:
        """The model with more rows in R, given like a `LocalField.core` that has all terms."""

    @abstractmethod
    def used_rows(self) -> Array:
        """Marks the rows that are not zero for all parameter values."""

    @abstractmethod
    def check_arrays(self) -> tuple[int, int]:
        """Raise ValueError unless the arrays of this kind of model, as read from a file, fit.

        Gives the numbers of terms and of inputs for the cores of its `LocalField`s.
        """

    def response(self, weights: Array) -> Array:
        """The weighted response, of shape (..., rows, columns)."""
        response = self.core_response(weights)
        response *= weights[..., self.row_weights, None]
        response *= weights[..., None, self.column_weights]
        return response

    def coefficients(self, weights: Array, amounts: Array) -> list[Array]:
        """The coefficients of each field, for the weighted amounts of the columns."""
        psi, inputs = self.field_inputs(weights, amounts)
        found = []
        for field in self.fields:
            parts = [part for part in (field, field.level) if part is not None]
            scaled = [mixed(each.core, psi, inputs) * weights[..., [each.weight]] for each in parts]
            found.append(np.concatenate(scaled, axis=-1))
        return found

    def sensitivity(self, weights: Array, left: Array, right: Array) -> Array:
        """The derivative of ``left @ response @ right`` by each weight, for rows of all three."""
        rows, columns = weights[:, self.row_weights], weights[:, self.column_weights]
        by_weight, pushed, pulled = self.core_sensitivity(weights, left * rows, right * columns)
        np.add.at(by_weight.T, self.row_weights, (pushed * left).T)
        np.add.at(by_weight.T, self.column_weights, (pulled * right).T)
        return by_weight

    def with_bases(self, bases: Sequence[Array]) -> Self:
        """The model with another spatial basis for each field that has no ``vectors``."""
        pairs = zip(self.fields, bases, strict=True)
        fields = (replace(f, basis=basis) if f.vectors is None else f for f, basis in pairs)
        return replace(self, fields=tuple(fields))

    def with_field_rows(self, fields: Sequence[LocalField]) -> Self:
        """The model with one more row for each coefficient of some fields that have no level."""
        cores = [np.pad(f.core, ((0, self.terms - len(f.core)), (0, 0), (0, 0))) for f in fields]
        weights = np.repeat([each.weight for each in fields], [each.width for each in fields])
        return replace(
            self.with_core_rows(np.concatenate(cores, axis=1)),
            row_weights=np.append(self.row_weights, weights),
            noise_floors=np.pad(self.noise_floors, ((0, len(weights)), (0, 0))),
        )

    def truncated(self, modes: int, rows: Array, columns: Array) -> Self:
        """The model with its leading modes, and some of its rows and columns."""
        model = self.leading(modes, columns)
        fields = (replace(each, noise_floors=each.noise_floors[columns]) for each in model.fields)
        return replace(
            model.mapped(lambda each: each.take(rows, 1), lambda each: each.take(columns, 2)),
            row_weights=self.row_weights[rows],
            column_weights=self.column_weights[columns],
            noise_floors=self.noise_floors[np.ix_(rows, columns)],
            fields=tuple(fields),
        )


def combined(tensor: Array, psi: Array) -> Array:
    """Σₘ ψₘ tensor[m], for ψ of shape (..., terms)."""
    flat = tensor.reshape(len(tensor), tensor[0].size)
    return (psi.reshape(-1, len(tensor)) @ flat).reshape(*psi.shape[:-1], *tensor.shape[1:])


def mixed(tensor: Array, psi: Array, vectors: Array) -> Array:
    """Σₘ ψₘ tensor[m] @ vector, for ψ of shape (..., terms or more) and vectors (..., columns)."""
    terms, rows, columns = tensor.shape
    products = vectors.reshape(psi[..., 0].size, columns) @ tensor.reshape(terms * rows, columns).T
    products = products.reshape(*psi.shape[:-1], terms, rows)
    return (psi[..., None, :terms] @ products)[..., 0, :]


def bilinear_slopes(tensor: Array, psi: Array, left: Array, right: Array) -> tuple[Array, ...]:
    """The derivatives of lᵀ T r with T = Σₘ ψₘ tensor[m], for rows of ψ, of l and of r.

    Gives lᵀ tensor[m] r for each m, then T r, then lᵀ T.
    """
    pushed, pulled = right @ tensor.swapaxes(1, 2), left @ tensor
    sums = (np.einsum("km,mkr->kr", psi, each) for each in (pushed, pulled))
    return (pushed * left).sum(axis=2).T, *sums
