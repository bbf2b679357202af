"""Join the nonlinear terms of all bodies, in the dofs of the merged device."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.discretisation.subdomains import Assembly, congruent
from dolfinx_ddpgd.offline.nonlinear.stages import Nonlinear, Stage

from .inertia import Inertia
from .live import placed


class Device:
    """The compiled nonlinear forms of a problem. They stay valid as its mesh moves.

    Args:
        assemblies: Those of the bodies, each as one subdomain.
    """

    def __init__(self, assemblies: list[Assembly]) -> None:
        self._inertia = {
            index: Inertia(each.coupled.space, surveyed.inertia, surveyed.inertial_outputs)
            for index, each in enumerate(assemblies)
            if (surveyed := each.survey.bodies[index]).inertia.residual
        }

    def at(self, assemblies: list[Assembly], ports: int, values: Mapping[str, float]) -> Nonlinear:
        """The terms at some values, given the assemblies in that shape and the ports' equations."""
        return _Merged(self, assemblies, ports, values).terms()


class _Merged:
    """The dofs of each body are some of the merged ones, in their order. The ports' come last."""

    def __init__(
        self, device: Device, assemblies: list[Assembly], ports: int, values: Mapping[str, float]
    ) -> None:
        self._assemblies, self._values, self._inertia = assemblies, values, device._inertia
        self._starts = np.cumsum([0, *(each.subdomain(0).size for each in assemblies)])
        self._size = int(self._starts[-1]) + ports
        self._axes = [
            sparse.csr_array(each.coupled.constraints.basis[:, each.parts[0].dofs])
            for each in assemblies
        ]
        named = ", ".join(f"{name}={value:.6g}" for name, value in values.items())
        self._at = f" at {named}" if named else ""

    def terms(self) -> Nonlinear:
        velocities = [
            self._starts[index] + np.flatnonzero(self._assemblies[index].subdomain(0).fields == 0)
            for index in self._inertia
        ]
        flow = Stage(
            "the flow",
            np.arange(self._size),
            lambda _: (None, 0.0),
            self._residual,
            self._jacobian,
            np.concatenate(velocities),
        )
        return Nonlinear((flow,), np.empty(0, dtype=int), self._outputs, self._doubts)

    def _span(self, index: int) -> slice:
        return slice(self._starts[index], self._starts[index] + self._axes[index].shape[1])

    def _in_space(self, index: int, dofs: Array) -> Array:
        """The dofs of a body's space, of which the merged ones are coordinates."""
        return self._axes[index] @ dofs[self._span(index)]

    def _is_free(self, index: int) -> Array:
        """Marks the rows of a body that keep its own equations. A port sets the others."""
        return ~self._assemblies[index].subdomain(0).fixed[: self._axes[index].shape[1]]

    def _residual(self, dofs: Array) -> Array:
        total = np.zeros(self._size)
        for index, each in self._inertia.items():
            each.follow(self._in_space(index, dofs))
            own = each.residual.at(self._values) @ self._axes[index]
            total[self._span(index)] = own * self._is_free(index)
        return total

    def _jacobian(self, dofs: Array) -> sparse.csr_array:
        blocks = []
        for index, each in self._inertia.items():
            each.follow(self._in_space(index, dofs))
            own = sparse.csr_array(congruent(each.jacobian.at(self._values), self._axes[index]))
            own.data *= np.repeat(self._is_free(index), np.diff(own.indptr))
            blocks.append(placed(own, self._starts[index], self._size))
        return sum(blocks[1:], blocks[0])

    def _outputs(self, dofs: Array) -> dict[int, float]:
        totals: dict[int, float] = {}
        for index, each in self._inertia.items():
            each.follow(own := self._in_space(index, dofs))
            for number, form in each.outputs.items():
                totals[number] = totals.get(number, 0) + float(np.sum(form.at(self._values) * own))
        return totals

    def _doubts(self, dofs: Array) -> dict[str, str]:
        found: dict[str, str] = {}
        for index, each in self._inertia.items():
            found |= each.doubts(self._in_space(index, dofs), self._values, self._at)
        return found
