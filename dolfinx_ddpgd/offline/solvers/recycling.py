"""Solve with one matrix on the factors of a similar one, by generalised conjugate residuals.

With M⁻¹ the inverse that is at hand, z = M⁻¹(b − A u) is about the error of u. Each step adds z to
the directions and minimises ‖z‖ over them (Eisenstat, Elman and Schultz, 1983), as GMRES would.
Unlike GMRES it has z itself at hand, so that each field can be judged by its own size. A pass
through the factors is bound by memory, so that a further column costs little. Hence the columns of
several systems step together.

The columns of one system take the same combination of their steps, as in global GMRES (Jbilou,
Messaoudi and Sadok, 1999). So the result is linear in them, and columns that cancel, as those of
three ports at 50 bar do, cancel in their errors too.
"""

from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array

# A field this much smaller than the whole solution is measured against that.
_SMALL_FIELD = 1e-7
# The same for a row, against the sum of its absolute terms.
_SMALL_ROW = 1e-4


# Yields columns, and is sent M⁻¹ times them. Returns the solutions, or None if it gave up.
Steps = Generator[Array, Array, Array | None]


class FreeDofs(NamedTuple):
    """The dofs that are solved for, with the field, the unit and the equation's scale of each."""

    indices: Array
    fields: Array
    units: Array
    scales: Array


def together(solves: Sequence[Steps], inverse: Callable[[Array], Array]) -> list[Array | None]:
    """Run some solves by `recycled` to their ends, with M⁻¹ on the scaled free dofs."""
    results: list[Array | None] = [None] * len(solves)
    asked = {index: next(each) for index, each in enumerate(solves)}
    while asked:
        ends = np.cumsum([each.shape[1] for each in asked.values()])
        answers = np.hsplit(inverse(np.vstack([each.T for each in asked.values()]).T), ends[:-1])
        for index, answer in zip(list(asked), answers, strict=True):
            try:
                asked[index] = solves[index].send(answer)
            except StopIteration as end:
                results[index] = end.value
                del asked[index]
    return results


def recycled(
    dofs: FreeDofs,
    matrix: sparse.csr_array,
    start: Array,
    loads: Array,
    readers: sparse.csr_array,
    tol: float,
    most: int,
) -> Steps:
    """The steps of one solve. It gives up once it is clear that it would take more than ``most``.

    Args:
        dofs: Those that M⁻¹ acts on.
        matrix: A, on all dofs.
        start: Columns of dofs, with the fixed ones as they are to be.
        loads: The columns of b.
        readers: Rows that are read from the solutions, such as outputs.
        tol: The relative error that may be left in each field, and in each of those rows.
        most: The steps that are worth a factorisation.
    """
    free, fields, units, scales = (
        dofs.indices,
        dofs.fields,
        dofs.units[:, None],
        dofs.scales[:, None],
    )
    members, whole = 1.0 * (fields == np.unique(fields)[:, None]), np.zeros(start.shape)
    errors = yield scales * (loads - matrix @ start)[free]
    solution, history = start[free] / units, []
    steps: list[tuple[Array, Array]] = []
    result, gross = start.copy(), abs(readers)
    emphasis = 1 / np.maximum(((solution + errors) ** 2).sum(axis=0), 1e-200)

    def product(first: Array, second: Array) -> float:
        return float(np.einsum("ic,ic->c", first, second) @ emphasis)

    while True:
        whole[free], result[free] = units * errors, units * solution
        norms = np.sqrt(members @ solution**2)
        sizes = np.maximum(norms, _SMALL_FIELD * np.linalg.norm(norms, axis=0))
        sizes = np.vstack([sizes, abs(readers @ result) + _SMALL_ROW * (gross @ abs(result))])
        gaps = np.vstack([np.sqrt(members @ errors**2), abs(readers @ whole)])
        history.append(np.log((gaps / (sizes + 1e-3 * gaps + 1e-300)).max() / tol + 1e-300))
        if history[-1] <= 0:
            return result
        left = most - len(steps)
        # The error may stall at first, so the pace is judged over a share of the steps allowed.
        span = max(3, most // 6)
        pace = (history[-1 - span] - history[-1]) / span if len(steps) > span else np.inf
        if left <= 0 or history[-1] > 1.5 * left * pace:
            return None
        step, image = errors.copy(), (yield scales * (matrix @ whole)[free])
        for old_step, old_image in steps:
            share = product(old_image, image)
            step -= share * old_step
            image -= share * old_image
        length = np.sqrt(product(image, image)) + 1e-300
        steps.append((step / length, image / length))
        share = product(steps[-1][1], errors)
        solution += share * steps[-1][0]
        errors = errors - share * steps[-1][1]
