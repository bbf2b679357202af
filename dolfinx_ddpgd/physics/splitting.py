"""Split a UFL expression into Σ θₖ(μ)·eₖ, where no eₖ holds a parameter if that can be done.

This is the affine decomposition of reduced basis methods. One walk up the expression's graph finds
it: sums add their terms, products multiply them out, and a scalar of parameters alone becomes a
weight θ. What does not split, such as sin(μx), stays whole, to be separated numerically.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.core.parametric.weights import ONE, Atom, Weight

from .formulas import evaluate
from .parameter import Parameter, parameters_in, ranges_in
from .scope import shaped

Terms = dict[Weight, Any]

_LITERALS = (classes.ConstantValue, classes.MultiIndex, classes.Label)
_LINEAR_IN_FIRST = (classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.Restricted)


def split(expression: Any, expand: bool = False) -> tuple[Terms, Terms]:
    """Write an expression as Σ θₖ(μ)·eₖ.

    Args:
        expression: Any UFL expression.
        expand: Whether each summand of p + dp gets a weight of its own, so that p cancels exactly
            against another p. Otherwise a sum of parameters is one weight.

    Returns:
        Two dicts from θₖ to eₖ: the terms that are free of parameters, and those that are not.
    """
    lowered = remove_complex_nodes(
        apply_derivatives(apply_algebra_lowering(ufl.as_ufl(expression)))
    )
    terms = _Splitter(lowered, expand).terms(lowered).items()
    kept = [(key, term) for key, term in terms if not isinstance(term, classes.Zero)]
    separable = {key: term for key, term in kept if _is_separable(key)}
    mixed = _summed((Weight(key.powers[1:]), term) for key, term in kept if key not in separable)
    return separable, mixed


def is_uniform(expression: Any) -> bool:
    """Whether an expression has only numbers and parameters in it."""
    nodes = unique_post_traversal(ufl.as_ufl(expression))
    return all(isinstance(each, (Parameter, *_LITERALS)) for each in nodes if not each.ufl_operands)


def are_equal(first: Any, second: Any) -> bool:
    """Whether two scalars of numbers and parameters have the same terms, up to rounding."""
    ours, theirs = (uniform_terms(each, "a value", expand=True) for each in (first, second))
    return all(np.isclose(ours.get(w, 0), theirs.get(w, 0), 1e-12, 0) for w in ours | theirs)


def uniform_value(expression: Any, values: dict[str, Any]) -> Any:
    """The value of an expression of numbers and parameters. Its own axes come last."""
    lowered = remove_complex_nodes(apply_algebra_lowering(ufl.as_ufl(expression)))
    shape = lowered.ufl_shape
    entries = [expand_indices(lowered[i] if i else lowered) for i in np.ndindex(shape)]
    with np.errstate(all="ignore"):
        evaluated = [evaluate(each, values) for each in entries]
    stacked = np.stack(np.broadcast_arrays(*evaluated), axis=-1)
    return stacked.reshape(stacked.shape[:-1] + shape)


def uniform_terms(
    given: Any, what: str, shape: tuple[int, ...] = (), expand: bool = False
) -> Terms:
    """A value made of numbers and parameters as Σ θₖ(μ)·aₖ: a dict from θₖ to the array aₖ.

    With ``expand``, as in `split`, the values of p − ρgy at many points share their weights.
    """
    expression = shaped(given, what, (shape,))
    if not is_uniform(expression):
        raise InputError(f"Only numbers and parameters may appear in {what}.")
    terms: Terms = {}
    lowered = apply_algebra_lowering(expression)
    for index in np.ndindex(shape):
        entry = lowered[index] if index else lowered
        entry = expand_indices(entry)
        for weight, term in _Splitter(entry, expand).terms(entry).items():
            terms.setdefault(weight, np.zeros(shape))[index] += float(evaluate(term, {}))
    return terms


# Marks, in a weight, a term that still holds parameters. Its key sorts first.
_MIXED = Atom("", ())


class _Splitter:
    """Splits the nodes of one expression, each of them once."""

    def __init__(self, root: Any, expand: bool) -> None:
        self._expanded = (classes.Sum, classes.Product, classes.Division) if expand else ()
        self._parametric: dict[Any, bool] = {}
        self._uniform: dict[Any, bool] = {}
        self._done: dict[Any, Terms] = {}
        for node in unique_post_traversal(root):
            operands = node.ufl_operands
            own = isinstance(node, Parameter)
            self._parametric[node] = own or any(self._parametric[each] for each in operands)
            self._uniform[node] = (
                all(self._uniform[each] for each in operands)
                if operands
                else own or isinstance(node, _LITERALS)
            )

    def terms(self, node: Any) -> Terms:
        if not self._parametric[node]:
            return {ONE: node}
        if node not in self._done:
            self._done[node] = self._split(node) or {Weight.of(_MIXED): node}
        return self._done[node]

    def _split(self, node: Any) -> Terms | None:
        """The terms of a node that holds parameters, or None if no rule applies to it."""
        operands = node.ufl_operands
        is_scalar = not node.ufl_shape and not node.ufl_free_indices
        if self._uniform[node] and is_scalar and not isinstance(node, self._expanded):
            number, weight = _monomial(expand_indices(node))
            return {weight: ufl.as_ufl(number)}
        if isinstance(node, classes.Variable):
            return self.terms(operands[0])
        if isinstance(node, classes.Sum):
            return _summed(pair for each in operands for pair in self.terms(each).items())
        if isinstance(node, _LINEAR_IN_FIRST):
            return self._aligned(
                operands[:1], lambda term: node._ufl_expr_reconstruct_(term, *operands[1:])
            )
        if isinstance(node, classes.ListTensor):
            return self._aligned(operands, classes.ListTensor)
        if isinstance(node, classes.Product):
            return _products(*map(self.terms, operands))
        if isinstance(node, classes.Division):
            whole = self._expanded and self._uniform[operands[1]]
            inverse = split(1 / operands[1])[0] if whole else self._power(operands[1], -1)
            return _products(self.terms(operands[0]), inverse)
        if isinstance(node, classes.Conditional):
            return self._conditional(*operands)
        if isinstance(node, classes.Sqrt):
            return self._power(operands[0], 0.5)
        if isinstance(node, classes.Power) and isinstance(operands[1], classes.ScalarValue):
            return self._power(operands[0], float(operands[1]))
        return None

    def _aligned(self, operands: Iterable[Any], rebuild: Callable[..., Any]) -> Terms:
        """Split a node that is linear in some operands together, by rebuilding it per weight."""
        parts = [(self.terms(each), _zero_like(each)) for each in operands]
        weights = dict.fromkeys(
            weight
            for terms, _ in parts
            for weight, term in terms.items()
            if not isinstance(term, classes.Zero)
        )
        return {key: rebuild(*(terms.get(key, zero) for terms, zero in parts)) for key in weights}

    def _conditional(self, condition: Any, *branches: Any) -> Terms | None:
        if self._parametric[condition]:
            return None
        return self._aligned(branches, partial(ufl.conditional, condition))

    def _power(self, base: Any, exponent: float) -> Terms:
        """The terms of base^exponent: (θe)ⁿ = θⁿeⁿ, and a small power of a sum is expanded."""
        terms = self.terms(base)
        whole = float(exponent).is_integer()
        (weight, factor), *others = terms.items()
        if not others and _is_separable(weight) and (whole or _is_positive(weight)):
            return {weight**exponent: 1 / factor if exponent == -1 else factor**exponent}
        if whole and 0 < exponent <= 4:
            result = terms
            for _ in range(int(exponent) - 1):
                result = _products(result, terms)
            return result
        if isinstance(base, classes.Conditional) and not self._parametric[base.ufl_operands[0]]:
            # A power of a piecewise coefficient is a power on each piece.
            condition, *branches = base.ufl_operands
            is_zero = [isinstance(each, classes.Zero) for each in branches]
            if exponent < 0 and any(is_zero):
                # It is infinite on the piece that is zero, which need not be in the region.
                indicator = ufl.conditional(condition, *(int(not each) for each in is_zero))
                other = self._power(branches[is_zero.index(False)], exponent)
                return {weight: term / indicator for weight, term in other.items()}
            yes, no = (self._power(each, exponent).items() for each in branches)
            return _summed(
                [(weight, ufl.conditional(condition, term, 0)) for weight, term in yes]
                + [(weight, ufl.conditional(condition, 0, term)) for weight, term in no]
            )
        can_raise = all(_is_separable(each) and (whole or _is_positive(each)) for each in terms)
        if others and can_raise and all(map(_is_zoned, terms.values())):
            return _power_by_zones(base, terms, exponent)
        return {Weight.of(_MIXED): base**exponent}


def _is_zoned(term: Any) -> bool:
    """Whether a scalar is made of conditionals that are zero on one side, as an indicator is."""
    if isinstance(term, classes.Conditional):
        return any(isinstance(e, classes.Zero) or _is_zoned(e) for e in term.ufl_operands[1:])
    combine = {classes.Sum: all, classes.Product: any}.get(type(term))
    return combine is not None and combine(map(_is_zoned, term.ufl_operands))


def _power_by_zones(base: Any, terms: Terms, exponent: float) -> Terms:
    """The terms of (Σ θₖ eₖ)ⁿ, which is θₖⁿ eₖⁿ wherever only one eₖ is not zero.

    The rest stays whole. It vanishes if the zones tile the region.
    """
    count = sum(ufl.conditional(ufl.ne(each, 0), 1, 0) for each in terms.values())
    alone = ufl.eq(count, 1)
    found = {
        weight**exponent: ufl.conditional(ufl.And(alone, ufl.ne(each, 0)), each**exponent, 0)
        for weight, each in terms.items()
    }
    return found | {Weight.of(_MIXED): ufl.conditional(alone, 0, base**exponent)}


def _zero_like(node: Any) -> Any:
    return classes.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)


def _summed(pairs: Iterable[tuple[Weight, Any]]) -> Terms:
    terms: Terms = {}
    for weight, term in pairs:
        terms[weight] = terms[weight] + term if weight in terms else term
    return terms


def _products(first: Terms, second: Terms) -> Terms:
    return _summed(
        (a * b, classes.Product(x, y)) for a, x in first.items() for b, y in second.items()
    )


def _is_separable(weight: Weight) -> bool:
    return _MIXED not in dict(weight.powers)


def _is_positive(weight: Weight) -> bool:
    """Whether a weight is surely positive, so that a fractional power may be taken of it."""
    return all(atom.formula is None and atom.ranges[0].low > 0 for atom, _ in weight.powers)


def _monomial(scalar: Any) -> tuple[float, Weight]:
    """A function of parameters as a number times powers of atoms."""
    if not parameters_in(scalar):
        return float(evaluate(scalar, {})), ONE
    if isinstance(scalar, Parameter):
        return 1.0, Weight.of(Atom(repr(scalar), (scalar.range,)))
    operands = scalar.ufl_operands
    if isinstance(scalar, classes.Product | classes.Division):
        (a, first), (b, second) = map(_monomial, operands)
        sign = 1 if isinstance(scalar, classes.Product) else -1
        return a * b**sign, first * second**sign
    if isinstance(scalar, classes.Sqrt) or (
        isinstance(scalar, classes.Power) and not parameters_in(operands[1])
    ):
        exponent = float(evaluate(operands[1], {})) if operands[1:] else 0.5
        number, weight = _monomial(operands[0])
        if exponent.is_integer() or (number > 0 and _is_positive(weight)):
            return number**exponent, weight**exponent
    return 1.0, Weight.of(Atom(_key(scalar), ranges_in(scalar), partial(evaluate, scalar)))


def _key(scalar: Any) -> str:
    """The same text for the same formula, whatever order UFL gave its operands."""
    keys = [_key(each) for each in scalar.ufl_operands]
    if isinstance(scalar, classes.Sum | classes.Product):
        keys.sort()
    return f"{type(scalar).__name__}({', '.join(keys)})" if keys else repr(scalar)
