"""A problem that is written as physics on meshes."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

from dolfinx_ddpgd.core.errors import AccuracyWarning, InputError
from dolfinx_ddpgd.core.runtime.petsc import petsc
from dolfinx_ddpgd.core.runtime.ranks import Ranks
from dolfinx_ddpgd.discretisation.discretise import Discrete
from dolfinx_ddpgd.discretisation.outputs.wall_shear import has_wall_shear
from dolfinx_ddpgd.geometry import Region
from dolfinx_ddpgd.physics.equations import Equations
from dolfinx_ddpgd.physics.outputs import MeanConcentration, MeanPressure, Output

from .base import BaseProblem


class Problem(BaseProblem):
    """Coupled physics and the outputs to report. Creating it checks it and compiles its forms.

    Args:
        physics: One `Stokes`, `Darcy` or `Equations`, or a list. Regions that touch on one mesh,
            or that overlap on any meshes, are coupled.
        outputs: For each name, a `Flux`, `MeanPressure`, `PressureDrop`, `Force`, `WallShear`
            or `Functional`.
        comm: The ranks that work together, by default all. They must all make every call.

    Example:
        A model of a channel's flow rate, which is 1/ν here, for any viscosity in a range.

        >>> from mpi4py import MPI
        >>> import dolfinx, dolfinx_ddpgd as dd
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
        >>> ends = {"left": lambda x: x[0] < 1e-9, "right": lambda x: x[0] > 1 - 1e-9}
        >>> square = dd.Geometry(mesh, boundaries=ends)
        >>> nu = dd.Parameter("nu", 0.5, 5)
        >>> bcs = {"left": dd.Pressure(12), "right": dd.Pressure(0)}
        >>> flow = dd.Stokes(square, viscosity=nu, bcs=bcs, default=dd.NoSlip())
        >>> model = dd.Problem(flow, outputs={"rate": dd.Flux("right")}).build(progress=False)
        >>> round(model.solve({"nu": 4}).outputs["rate"], 4)
        0.25
    """

    def __init__(
        self,
        physics: Equations | Sequence[Equations],
        *,
        outputs: Mapping[str, Output] | None = None,
        comm: Any = None,
    ) -> None:
        comm = MPI.COMM_WORLD if comm is None else comm
        ranks = Ranks(comm)
        with ranks.guard():
            discrete = checked_discrete(physics, outputs, ranks, is_device=True)
            super().__init__(discrete.system, discrete.family, comm)
        for message in [*discrete.warnings, *_means_over_regions(outputs or {})]:
            warnings.warn(message, AccuracyWarning, stacklevel=2)


def _means_over_regions(outputs: Mapping[str, Output]) -> list[str]:
    """A warning for each mean that is given a `Region`, as it reads like a mean over a volume."""
    return [
        f"The output {name!r} is a mean over the surface of a Region, not over its volume. For a "
        "value inside, use a probe or a Functional. For that surface, give geometry.facets(region)."
        for name, output in outputs.items()
        if any(
            isinstance(term, MeanPressure | MeanConcentration) and isinstance(term.boundary, Region)
            for _, term in output._terms()
        )
    ]


def checked_discrete(physics: Any, outputs: Any, ranks: Ranks, is_device: bool = False) -> Discrete:
    """Check the physics and outputs of a whole device or of a component, and discretise them."""
    petsc()
    listed = list(physics) if isinstance(physics, list | tuple) else [physics]
    if not listed or not all(isinstance(each, Equations) for each in listed):
        raise InputError("Give one Stokes, Darcy or Equations, or a list of them.")
    if not isinstance(outputs or {}, Mapping):
        raise InputError('Give the outputs as a dict, as in {"permeate": Flux("drain")}.')
    for name, output in (outputs or {}).items():
        if has_wall_shear(output) and not is_device:
            raise InputError(
                f"The output {name!r} is a WallShear, which a Component cannot report: a layout "
                "adds up the outputs of its copies. Use a Force, or mesh the device as one Problem."
            )
    discrete = Discrete(listed, outputs or {}, ranks)
    if discrete.system.nonlinear and not is_device:
        raise InputError(
            "A Component cannot have NavierStokes or Transport, since a layout adds up the "
            "solutions of its copies. Use Stokes, or mesh the device as one Problem."
        )
    return discrete
