"""What every problem can do: solve itself at full order, and build its surrogate."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from dolfinx_ddpgd.core.errors import InputError, unknown_name
from dolfinx_ddpgd.core.parametric.ranges import Range
from dolfinx_ddpgd.core.runtime.ranks import Ranks
from dolfinx_ddpgd.model.model import Model
from dolfinx_ddpgd.model.solution import Solution
from dolfinx_ddpgd.model.surrogate import check_names, warn_if_inaccurate
from dolfinx_ddpgd.offline.accuracy.sampled_walls import with_wall_errors
from dolfinx_ddpgd.offline.audit import warn_of
from dolfinx_ddpgd.offline.build import build
from dolfinx_ddpgd.offline.interfaces.full_order import solve_full_order
from dolfinx_ddpgd.offline.nonlinear.steady import solved
from dolfinx_ddpgd.offline.sampled.building import build_sampled
from dolfinx_ddpgd.offline.settings import DEFAULT_TOL, Settings
from dolfinx_ddpgd.offline.solvers.merging import monolithic
from dolfinx_ddpgd.offline.system import Family, System


class BaseProblem:
    """A coupled system on a communicator. All its ranks must make every call.

    Args:
        system: The subdomains.
        family: The same for each shape, cut and uncut.
        comm: The ranks.
    """

    def __init__(self, system: System, family: Family, comm: Any) -> None:
        outputs = (*system.outputs, *(each.name for each in system.walls))
        check_names(system.box.names, outputs, system.patches)
        self._system, self._family, self._comm = system, family, comm

    @property
    def parameters(self) -> dict[str, Range]:
        """The range of each parameter that acts in the problem."""
        return {each.name: each for each in self._system.box.ranges}

    def solve(
        self,
        values: Mapping[str, float],
        *,
        method: str = "monolithic",
        petsc_options: Mapping[str, Any] | None = None,
    ) -> Solution:
        """Solve at full order, as a reference for `Model.solve`.

        Args:
            values: A value within its range for every parameter.
            method: ``"monolithic"`` for one direct solve of everything, or ``"dd-fem"`` for
                GMRES on the nodal interface values with a direct solve in each subdomain.
            petsc_options: For the KSP of ``"dd-fem"``.
        """
        with Ranks(self._comm).guard():
            point = self._system.box.point(values)
            if method not in ("monolithic", "dd-fem"):
                raise unknown_name("method", method, ("monolithic", "dd-fem"))
            if petsc_options is not None and method != "dd-fem":
                raise InputError("petsc_options are for the KSP of method='dd-fem'.")
            if self._system.nonlinear and method == "dd-fem":
                raise InputError(
                    "method='dd-fem' is for linear problems, and this one has NavierStokes or "
                    "Transport. Leave method= out."
                )
        Ranks(self._comm).agree("values", point)
        with Ranks(self._comm).guard():
            named, family = self._system.box.named(point), self._family
            is_cut = method == "dd-fem"
            system = family.cut(named) if is_cut else monolithic(family.uncut(named, True))
        if system.nonlinear:
            system, doubts = solved(system, named, Ranks(self._comm))
            warn_of(doubts, stacklevel=3)
        return solve_full_order(system, point, self._comm, petsc_options)

    def build(
        self,
        *,
        tol: float = DEFAULT_TOL,
        traces: str = "compressed",
        shared_modes: bool = True,
        condense: bool = True,
        checkpoint: str | os.PathLike[str] | None = None,
        memory: float | None = None,
        progress: bool = True,
    ) -> Model:
        """Train the surrogate, and validate it at parameter values that it was not trained on.

        Args:
            tol: The relative error against the full-order solution: of each output, and in L2 of
                each field of each physics. If it cannot be met, an `AccuracyWarning` says so.
                With a shape, inertia or a species, more than two parameters get a looser default,
                which is reported.
            traces: ``"compressed"`` for a few vectors on each interface, or the paper's
                ``"nodal"`` for one unknown for each interface dof.
            shared_modes: False runs one PGD for each interface dof, as in the paper.
            condense: Whether to tabulate the interface solve too, where that is cheap.
            checkpoint: A folder for finished steps. A killed build resumes from it, on any
                number of ranks; the steps of another problem are ignored.
            memory: The bytes that each rank may use; by default its share of what is free.
            progress: Whether rank 0 reports on the standard error stream.
        """
        with Ranks(self._comm).guard():
            folder = None if checkpoint is None else Path(checkpoint).expanduser()
            settings = Settings(tol, traces, shared_modes, condense, folder, memory, progress)
        if not (self._family.ranges or self._system.nonlinear):
            return build(self._system, settings, self._comm)
        model = build_sampled(self._system, self._family, settings, self._comm)
        return self._with_walls_checked(model, settings) if self._system.walls else model

    def _with_walls_checked(self, model: Model, settings: Settings) -> Model:
        """A sampled model whose wall outputs meet ``tol`` too, by a finer build if they must."""
        ranks, report = Ranks(self._comm), model._surrogate.report
        model, error = with_wall_errors(model, self.solve, report.tol)
        if report.validation_error > report.tol:  # the build has said so
            return model
        if (error := ranks.agreed(error)) > report.tol:
            finer = replace(settings, tol=0.5 * report.validation_error * report.tol / error)
            model = build_sampled(self._system, self._family, finer, self._comm)
            model, error = with_wall_errors(model, self.solve, report.tol)
        warn_if_inaccurate(error, report.tol, "That concerns a WallShear. Ask for a larger tol.")
        return model
