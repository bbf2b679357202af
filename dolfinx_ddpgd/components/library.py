"""A set of trained components."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_ddpgd.core.errors import InputError
from dolfinx_ddpgd.core.parametric.ranges import Box, check_name
from dolfinx_ddpgd.core.runtime.progress import Progress
from dolfinx_ddpgd.core.runtime.ranks import Ranks, world
from dolfinx_ddpgd.core.storage import store
from dolfinx_ddpgd.model.checks import (
    check_distinct,
    check_local,
    check_patches,
    is_orthogonal,
)
from dolfinx_ddpgd.model.migrations import migrate_components
from dolfinx_ddpgd.model.model import Model
from dolfinx_ddpgd.model.motion import MovingPatch
from dolfinx_ddpgd.model.surrogate import check_names, check_tolerance, warn_if_inaccurate
from dolfinx_ddpgd.model.validity import require
from dolfinx_ddpgd.offline.settings import DEFAULT_TOL, Settings
from dolfinx_ddpgd.physics.conditions import Condition
from dolfinx_ddpgd.physics.outputs import Output

from .accuracy import layout_surrogate
from .bends import worst_bend
from .interface import Interface
from .layout import Layout
from .overlaps import warn_of_overlaps
from .placement import Copy, Placement
from .trained import TrainedComponent

if TYPE_CHECKING:
    from .training import Component


class Components:
    """Trained components, to be laid out in any number. `build` and `load` give a set.

    Example:
        Three pumps in a row, each with its own strength.

        >>> from mpi4py import MPI
        >>> import dolfinx
        >>> import dolfinx_ddpgd as dd
        >>> square = dd.Geometry(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 6, 6))
        >>> push = dd.Parameter("push", 0, 10)
        >>> fluid = dd.Stokes(square, viscosity=1, force=(push, 0), default=dd.NoSlip())
        >>> pump = dd.Component(fluid, faces=[lambda x: x[0] < 1e-9, lambda x: x[0] > 1 - 1e-9])
        >>> pumps = dd.Components.build({"pump": pump}, progress=False)
        >>> copies = [dd.Copy("pump", (i, 0), parameters={"push": f"push_{i}"}) for i in range(3)]
        >>> outputs = {"rate": dd.Flux(lambda x: x[0] > 2.999)}
        >>> model = pumps.arrange(copies, default=dd.Pressure(0), outputs=outputs)
        >>> round(model.solve({"push_0": 1, "push_1": 2, "push_2": 6}).outputs["rate"], 4)
        0.25
    """

    def __init__(self, trained: dict[str, TrainedComponent], comm: Any = None) -> None:
        self._trained, self._comm = trained, comm

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the components."""
        return tuple(self._trained)

    @classmethod
    def build(
        cls,
        components: Mapping[str, "Component"],
        *,
        tol: float = DEFAULT_TOL,
        comm: Any = None,
        progress: bool = True,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> "Components":
        """Train each component for any velocities on its faces.

        Args:
            components: A `Component` for each name.
            tol: The relative error of a component by itself. Keep it well below that of a layout.
                By default it is 1e-5; or 1e-4 for one that morphs, if three or more parameters
                shape its operator.
            comm: The ranks that work together, by default all. They must all call.
            progress: Whether rank 0 reports on the standard error stream.
            checkpoint: A folder for finished steps, as for `Problem.build`.
        """
        comm = world() if comm is None else comm
        with Ranks(comm).guard():
            named = isinstance(components, Mapping) and components
            if not named or not all(hasattr(each, "_train") for each in components.values()):
                raise InputError('Give a dict of components, as in {"cell": Component(...)}.')
            for name in components:
                check_name("component", name)
            folder = None if checkpoint is None else Path(checkpoint).expanduser()
            settings = Settings(tol, checkpoint=folder)
        report = Progress(progress and comm.rank == 0)
        trained = {}
        for name, each in components.items():
            trained[name], aim = each._train(name, settings, comm, report)
            cure = f"Ask for a larger tol, or narrow the ranges of the component {name!r}."
            warn_if_inaccurate(trained[name].error, aim, cure)
        return cls(trained, comm)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Components":
        """Open a saved set. Laying it out needs UFL, but not DOLFINx.

        Raises:
            ModelFileError: If the file is missing, damaged, foreign or too new.
        """
        trained = store.read(
            path, "components", dict[str, TrainedComponent], migrate=migrate_components
        )
        with store.judged(path):
            for each in trained.values():
                _check(each)
        return cls(trained)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one HDF5 file, atomically. All ranks that built the set must call."""
        Ranks(self._comm).on_root(lambda: store.write(path, "components", self._trained))

    def arrange(
        self,
        copies: Sequence[Copy],
        *,
        bcs: Mapping[Any, Condition] | None = None,
        default: Condition | None = None,
        outputs: Mapping[str, Output] | None = None,
        tol: float = 1e-3,
        force: Any = None,
    ) -> Model:
        """The model of a device, with no training and no full-order solve. Any rank may call.

        Args:
            copies: Where the components go. Faces that coincide are joined.
            bcs: For each predicate of x, the condition on the outer faces where it holds: a
                `Velocity`, `NormalVelocity`, `FlowRate`, `NoSlip`, `Slip`, `Pressure` or
                `Traction`.
            default: The condition on the other outer faces.
            outputs: `Flux`, `MeanPressure` and `PressureDrop` on faces chosen by predicates.
                The pressure on a face is its normal stress.
            tol: The relative error of each output, and of each field in L2, judged against the
                richest polynomials that were trained. If it cannot be met, an `AccuracyWarning`
                says so. So does one if copies can morph into each other.
            force: A uniform force per unit volume in the device's frame, such as ρg. It may hold
                parameters. A force that a component has of its own turns with each copy.
        """
        check_tolerance(tol)
        placement = Placement(self._trained, copies)
        interface = Interface(placement, bcs or {}, default, force)
        layout = Layout(placement, interface, outputs or {})
        check_names(layout.box.names, layout.outputs, layout.patches)
        warn_of_overlaps(layout.patches, layout.box)
        bend = worst_bend(placement, interface.sliding)
        surrogate = layout_surrogate(placement, interface, layout, tol, bend)
        error = surrogate.report.validation_error
        cure = "Train the components with a higher degree, a finer mesh or a smaller tol."
        if bend is not None:
            cure = f"{bend} {cure}" if error - bend.error > tol else str(bend)
        warn_if_inaccurate(error, tol, cure)
        return Model(surrogate)


def _check(trained: TrainedComponent) -> None:
    model, faces, units = trained.model, trained.faces, trained.units
    check_distinct(trained.parameters, trained.outputs, trained.patches)
    check_local(model.local, trained.patches, with_bases=True)
    check_patches(trained.patches, model.local.fields)
    dim = trained.patches[0].shifts.shape[1]
    require(dim > 0 and all(patch.copies == 1 for patch in trained.patches), "patches")
    for patch in (each for each in trained.patches if isinstance(each, MovingPatch)):
        own = Box(trained.parameters)
        require(set(patch.weights.parameters) <= set(own.ranges), "parameters")
        require(
            np.array_equal(patch.parameters, [own.indices(patch.weights.parameters)]), "motions"
        )
        require(patch.parameters.dtype.kind == "i" and patch.fixed.shape == (0,), "motions")
    require(
        faces and units.shape == (trained.levels + len(faces) + trained.takes_force, 2), "ports"
    )
    require(units.dtype == float and (units > 0).all() and trained.error >= 0, "units")
    for face in faces:
        count = math.comb(face.degree + dim - 1, dim - 1)
        arrays = (face.frame, face.points, face.weights, face.mixing)
        shapes = [(dim, dim), (face.weights.size, dim), (face.weights.size,), (count, count)]
        require([each.shape for each in arrays if each.dtype == float] == shapes, "faces")
        require(face.degree >= 3 and is_orthogonal(face.frame), "faces")
        require((face.weights > 0).all() and count <= len(face.weights), "faces")
        require(abs(face.points).max() < 1e50 and face.area < 1e100, "coordinates")
        require(
            abs(face.moments() @ face.values(face.points) - np.eye(count)).max() < 1e-3, "faces"
        )
    modes, (rows, columns) = model.local.modes, model.local.shape
    require(trained.importance.shape == (modes,) and (trained.importance[:1] >= 1).all(), "modes")
    require(set(model.local.weights.parameters) <= set(trained.parameters), "parameters")
    sizes = np.diff(trained.starts)
    # A column's port -1 is the constant; a row's ports go on with the outputs.
    for labels, count, first, limits in (
        (model.rows, rows, 0, np.append(sizes, np.ones(len(trained.outputs)))),
        (model.columns, columns, -1, np.append(1, sizes)),
    ):
        require(labels.dtype.kind == "i" and labels.shape == (count, 2) and count > 0, "wiring")
        ports, numbers = labels.T
        require(ports.min() >= first and numbers.min() >= 0, "wiring")
        require((numbers < limits[ports - first]).all(), "wiring")
