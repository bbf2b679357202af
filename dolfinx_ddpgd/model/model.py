"""The surrogate that users query."""

import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import InputError, unknown_name
from dolfinx_ddpgd.core.parametric.ranges import Box, Range
from dolfinx_ddpgd.core.runtime.ranks import Ranks

from . import direct, krylov
from .explicit import Explicit
from .files import read_surrogate, save_together
from .network import Assembler
from .nodal_values import FieldPieces, ReducedValues
from .objective import Loss, Objective
from .readout import Readout, with_readings
from .solution import Solution
from .state import SolvedState
from .summary import Summary
from .surrogate import Surrogate
from .sweeping import swept
from .tabulated_fields import TabulatedFields
from .walls import is_on_wall, wall_field_name

_SOLVERS = ("auto", "direct", "gmres")


class Model(Summary):
    """A surrogate. `Problem.build`, `Components.arrange` and `load` give one.

    It needs no DOLFINx, and several threads may query it at once.

    Example:
        Poiseuille flow, whose rate is the pressure drop over 12.

        >>> from mpi4py import MPI
        >>> import dolfinx
        >>> import dolfinx_ddpgd as dd
        >>> square = dd.Geometry(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4))
        >>> inlet, outlet = (lambda x: x[0] < 1e-9), (lambda x: x[0] > 1 - 1e-9)
        >>> bcs = {inlet: dd.Pressure(dd.Parameter("drop", 1, 10)), outlet: dd.Pressure(0)}
        >>> flow = dd.Stokes(square, viscosity=1, bcs=bcs, default=dd.NoSlip())
        >>> model = dd.Problem(flow, outputs={"rate": dd.Flux(outlet)}).build(progress=False)
        >>> round(model.solve({"drop": 6}).outputs["rate"], 6)
        0.5
        >>> model.sweep({"drop": [3, 9]})["rate"].round(6).tolist()
        [0.25, 0.75]
    """

    def __init__(self, surrogate: Surrogate, comm: Any = None) -> None:
        self._surrogate, self._comm = surrogate, comm
        self._box = Box(surrogate.parameters)
        self._network = with_readings(surrogate.served.of(surrogate.network))
        self._readout = Readout(surrogate.outputs, self._network.wall_readers)
        self._last, self._last_rich = direct.LastSolve(), direct.LastSolve()
        self._assemblers: dict[tuple[int, int], Assembler] = {}

    @property
    def parameters(self) -> dict[str, Range]:
        """The range of each parameter."""
        return dict(zip(self._box.names, self._box.ranges, strict=True))

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the outputs."""
        return self._readout.names

    def info(self) -> dict[str, Any]:
        """The model's parameters, outputs, sizes and accuracy, as ``ddpgd info --json`` prints.

        ``validation_error`` is the worst relative error of a field or an output that the build
        found. ``local_models`` gives each subdomain's kind, ``"separated"`` or ``"projected"``, and
        ``notes`` lists what the build chose or noticed.
        """
        report, groups = self._surrogate.report, self._network.groups
        subdomains = [group for group in groups if group.local.fields]
        return {
            "parameters": {
                each.name: {key: value for key, value in asdict(each).items() if key != "name"}
                for each in self._box.ranges
            },
            "outputs": list(self.outputs),
            "fields": list(dict.fromkeys(name for _, name in self._pieces)),
            "subdomains": sum(group.copies for group in subdomains),
            "dofs": report.dofs,
            "tol": report.tol,
            "validation_error": report.validation_error,
            "interfaces": dict(report.interfaces),
            "interface_unknowns": self._network.size,
            "modes": {group.local.name: group.local.modes for group in subdomains},
            "local_models": {group.local.name: group.local.kind for group in subdomains},
            "condensed": self._surrogate.condensed is not None,
            "notes": list(report.notes),
        }

    def solve(
        self,
        values: Mapping[str, float],
        *,
        solver: str = "auto",
        gradients: bool | str | Iterable[str] = False,
        estimate: bool = False,
        petsc_options: Mapping[str, Any] | None = None,
        comm: Any = None,
    ) -> Solution:
        """Answer one query.

        Args:
            values: A value within its range for every parameter.
            solver: For the interface system: ``"direct"``, ``"gmres"`` (needs PETSc), or
                ``"auto"`` for the fastest, which is the condensed table where there is one.
            gradients: True for those of all outputs, or the names of some.
            estimate: Whether to estimate the error.
            petsc_options: For the KSP. They make ``"auto"`` choose GMRES.
            comm: Ranks that share a GMRES solve; all of them must call. It makes ``"auto"``
                choose GMRES.
        """
        point = self._box.point(values) if comm is None else self._common(values, Ranks(comm))
        if solver != "auto" or petsc_options is not None or comm is not None:
            solver = _chosen(solver, petsc_options is not None or comm is not None)
        row = point.tolist()
        readings, state = self._answer(point, solver, petsc_options, comm)
        readout = self._readout

        def solved() -> SolvedState:
            return state or self._state(point, "direct")

        def own_coefficients() -> list[Array]:
            return [each[0] for each in solved().coefficients]

        def nodal_values() -> ReducedValues:
            table = None if state else self._tabulated
            return (table and table.values(row)) or ReducedValues(self._pieces, own_coefficients())

        solution = Solution(
            dict(zip(self._box.names, row, strict=True)),
            dict(zip(readout.names, readout.at(point, readings).tolist(), strict=True)),
            state.iterations if state else 0,
            self._surrogate.patches,
            nodal_values,
            lambda: solved().unknowns[0, :-1],
            lambda: readout.stresses(point, readings),
        )
        if gradients is not False:
            solution.gradients = self._named_gradients(point, readings, state, gradients)
        if estimate:
            table = None if state else self._tabulated
            coefficients = (table and table.coefficients(row)) or own_coefficients()
            solution.error_estimate = self._estimate(point, readings, coefficients)
        return solution

    def sweep(
        self, columns: Mapping[str, ArrayLike], *, comm: Any = None, progress: bool = False
    ) -> dict[str, Array]:
        """Answer many queries, in bounded memory.

        Args:
            columns: An array or a number for every parameter, or a pandas table. They are
                broadcast against each other.
            comm: Ranks to share the rows among. All must call, and all get the whole result.
            progress: Whether to show a bar on the standard error stream.

        Returns:
            The parameters and then the outputs, ready for ``pandas.DataFrame``.
        """
        ranks = Ranks(comm)
        with ranks.guard():
            points, shape = self._box.points(columns)
        ranks.agree("values", points)
        condensed = self._surrogate.condensed
        step = 4096 if condensed else next(direct.batches(self._network, 1)).stop

        def readings(rows: Array) -> Array:
            if condensed is None:
                return direct.solve(self._network, rows, self._last).outputs
            values = condensed.outputs(rows)
            if len(lost := condensed.rounding.swamped(rows, values)):
                values[lost] = direct.solve(self._network, rows[lost]).outputs
            return values

        def outputs(rows: Array) -> Array:
            return self._readout.outputs(rows, readings(rows))

        table = np.hstack(
            [points, swept(outputs, points, len(self.outputs), step, ranks, progress)]
        )
        names = (*self._box.names, *self.outputs)
        return {name: column.reshape(shape) for name, column in zip(names, table.T, strict=True)}

    def objective(self, loss: str | Loss, *, fixed: Mapping[str, float] | None = None) -> Objective:
        """A function with its gradient, for ``scipy.optimize.minimize(..., jac=True)``.

        Args:
            loss: The output to minimise; or a function from the outputs to a value and a dict of
                its derivatives by them. Either way a call takes one adjoint solve.
            fixed: Values of the parameters that are not to change.
        """
        return Objective(self._box, self.outputs, self._linearised, loss, fixed or {})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one HDF5 file, atomically. All ranks that built the model must call."""
        save_together(path, self._surrogate, Ranks(self._comm))

    def _common(self, values: Mapping[str, float], ranks: Ranks) -> Array:
        with ranks.guard():
            point = self._box.point(values)
        ranks.agree("values", point)
        return point

    def _state(
        self, point: Array, solver: str, options: krylov.Options = None, comm: Any = None
    ) -> SolvedState:
        if solver != "gmres":
            return direct.solve(self._network, point[None], self._last)
        ranks = Ranks(comm)
        if (ranks.rank, ranks.size) not in self._assemblers:
            # Turning the ranks from group to group spreads the groups that have one copy.
            turns = [(ranks.rank - i) % ranks.size for i in range(len(self._network.groups))]
            shares = [slice(turn, None, ranks.size) for turn in turns]
            self._assemblers[ranks.rank, ranks.size] = Assembler(self._network, shares)
        assembler = self._assemblers[ranks.rank, ranks.size]
        if not any("ksp_type" in str(name) for name in options or ()):  # it was found for GMRES
            options = {"ksp_rtol": self._surrogate.report.ksp_rtol, **(options or {})}
        return krylov.solve(self._network, assembler, point, options, ranks)

    def _answer(
        self, point: Array, solver: str, options: krylov.Options = None, comm: Any = None
    ) -> tuple[Array, SolvedState | None]:
        """The readings, and the solved network unless they came from a table or a formula."""
        if solver == "auto" and (condensed := self._surrogate.condensed) is not None:
            row = point.tolist()
            if not condensed.rounding.swamps(row, readings := condensed.outputs.at(row)):
                return readings, None
        elif solver == "auto" and self._explicit is not None:
            return self._explicit.outputs(point.tolist()), None
        state = self._state(point, solver, options, comm)
        return state.outputs[0], state

    def _linearised(self, point: Array) -> tuple[Array, Callable[[Array], Array]]:
        readings, state = self._answer(point, "auto")
        return self._readout.at(point, readings), partial(self._gradients, point, readings, state)

    def _gradients(
        self, point: Array, readings: Array, state: SolvedState | None, seeds: Array
    ) -> Array:
        """The gradient of each row of ``seeds @ outputs``."""
        seeds, explicit = self._readout.pulled_back(point, readings, seeds)
        if state is not None or self._surrogate.condensed is None:
            return explicit + (state or self._state(point, "direct")).gradients(seeds)
        table = self._surrogate.condensed.outputs
        slopes = [table(point[None], along)[0] for along in range(len(point))]
        return explicit + seeds @ np.reshape(slopes, (len(point), len(readings))).T

    def _named_gradients(
        self,
        point: Array,
        readings: Array,
        state: SolvedState | None,
        wanted: bool | str | Iterable[str],
    ) -> dict[str, dict[str, float]]:
        if isinstance(wanted, str):
            wanted = [wanted]
        names = list(wanted if isinstance(wanted, Iterable) else self.outputs if wanted else ())
        seeds = np.zeros((len(names), len(self.outputs)))
        for seed, name in zip(seeds, names, strict=True):
            if name not in self.outputs:
                raise unknown_name("output", name, self.outputs)
            seed[self.outputs.index(name)] = 1
        rows = self._gradients(point, readings, state, seeds)
        return {name: self._box.named(row) for name, row in zip(names, rows, strict=True)}

    def _estimate(
        self, point: Array, readings: Array, coefficients: list[Array]
    ) -> dict[str, float]:
        """The distance from the rich network's answer, together with that network's own error."""
        rich = direct.solve(self._surrogate.network, point[None], self._last_rich).reference()
        report, linear = self._surrogate.report, self._surrogate.outputs
        gaps = rich.field_errors([each[None] for each in coefficients], strict=False)
        lost = [report.floor_errors[name] for name in linear] * rich.output_floors
        of_outputs = np.hypot(rich.output_errors(readings[: len(linear)]), lost / rich.output_sizes)
        gaps |= zip(linear, of_outputs.T, strict=True)
        errors = {name: math.hypot(gap[0], report.rich_errors[name]) for name, gap in gaps.items()}
        for wall in self._network.walls:
            errors[wall.name] = errors.pop(wall_field_name(wall.name))
        return errors

    @cached_property
    def _explicit(self) -> Explicit | None:
        return Explicit.of(self._network)

    @cached_property
    def _tabulated(self) -> TabulatedFields | None:
        condensed = self._surrogate.condensed
        if condensed is None or condensed.coefficients is None:
            return None
        return TabulatedFields(condensed.coefficients, self._network, self._pieces)

    @cached_property
    def _pieces(self) -> dict[tuple[int, str], FieldPieces]:
        found: dict[tuple[int, str], dict[int, Any]] = {}
        for index, (_, field) in enumerate(self._network.fields):
            if not is_on_wall(field.name):
                found.setdefault((field.patch, field.name), {})[index] = field
        patches = self._surrogate.patches
        return {key: FieldPieces(patches[key[0]], key[1], fields) for key, fields in found.items()}

    def _summary(self) -> tuple[str, dict[str, dict[str, str]]]:
        info = self.info()
        count = info["subdomains"]
        return f"Model of {info['dofs']:,} dofs in {count} subdomain{'s' * (count > 1)}", {
            "Parameters": {
                each.name: f"{each.low:.6g} to {each.high:.6g}, {each.scale}"
                for each in self._box.ranges
            },
            "Outputs": dict.fromkeys(self.outputs, ""),
            "Surrogate": {
                "validation error": f"{info['validation_error']:.1e}",
                "tol": f"{info['tol']:.1e}",
                "interface unknowns": f"{info['interface_unknowns']:,}",
                "condensed": "yes" if info["condensed"] else "no",
            },
            "Notes": dict.fromkeys(info["notes"], ""),
        }


def _chosen(solver: str, iterative: bool) -> str:
    if solver not in _SOLVERS:
        raise unknown_name("solver", solver, _SOLVERS)
    if iterative and solver == "direct":
        raise InputError("petsc_options and comm are for solver='gmres'; 'direct' takes neither.")
    return "gmres" if iterative else solver


def load(path: str | os.PathLike[str], *, fields: bool = True) -> Model:
    """Open a saved model. Any rank may, by itself.

    Args:
        path: A file from `Model.save`.
        fields: False leaves out the spatial bases, which are most of a model's memory.
            Outputs, gradients and estimates do not need them.

    Raises:
        ModelFileError: If the file is missing, damaged, foreign or too new.
    """
    return Model(read_surrogate(path, fields))
