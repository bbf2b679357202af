"""Train a subdomain for any velocity on its faces."""

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import ufl
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.errors import AccuracyWarning, InputError
from dolfinx_ddpgd.core.parametric.ranges import Box
from dolfinx_ddpgd.core.runtime.progress import Progress
from dolfinx_ddpgd.core.runtime.ranks import Ranks
from dolfinx_ddpgd.core.storage.digest import digest
from dolfinx_ddpgd.discretisation.subdomains import Assembly
from dolfinx_ddpgd.model import direct
from dolfinx_ddpgd.model.motion import MovingPatch
from dolfinx_ddpgd.offline.accuracy.validation import Validator
from dolfinx_ddpgd.offline.local.choice import budget_for
from dolfinx_ddpgd.offline.parallel.decomposition import Decomposition, decomposed
from dolfinx_ddpgd.offline.settings import Settings
from dolfinx_ddpgd.offline.solvers.merging import merged, with_multipliers
from dolfinx_ddpgd.offline.solvers.solver import Traces
from dolfinx_ddpgd.offline.system import Port, Recipe, Subdomain, System
from dolfinx_ddpgd.offline.training import Trained, Training
from dolfinx_ddpgd.physics.conditions import Face, Periodic
from dolfinx_ddpgd.physics.equations import Equations, whole
from dolfinx_ddpgd.physics.flow import Flow
from dolfinx_ddpgd.physics.outputs import Output
from dolfinx_ddpgd.problem.problem import checked_discrete

from .kinks import check_slip_walls
from .net_flux import open_nodes, with_spread_flux
from .sampled import sampled_fit
from .trained import FaceBasis, LocalFit, TrainedComponent
from .uniform_force import force_parameters, with_force_port


class Component:
    """A piece of a device that is open to its neighbours on some flat faces.

    Args:
        physics: One `Stokes`, or a list of it and any `Darcy` bodies within it.
        faces: A selector for each face of the fluid at which a neighbour may join. These take no
            condition in ``bcs``. If the geometry morphs, their nodes stay where they are.
        outputs: As for `Problem`. A `Copy` says under which names it reports them.
        degree: The highest degree of the polynomials on a face; by default as high as the mesh
            supports, up to 12 in 2D and 6 in 3D.
    """

    def __init__(
        self,
        physics: Equations | Sequence[Equations],
        *,
        faces: Sequence[Any],
        outputs: Mapping[str, Output] | None = None,
        degree: int | None = None,
    ) -> None:
        listed: list[Any] = list(physics) if isinstance(physics, list | tuple) else [physics]
        fluids = [index for index, each in enumerate(listed) if _is_fluid(each)]
        if len(fluids) != 1 or not (isinstance(faces, list | tuple) and faces):
            raise InputError(
                "A component needs exactly one Stokes or Brinkman, and a list of its faces."
            )
        listed = [copy.copy(each) for each in listed]
        fluid = listed[fluids[0]]
        for each in (each for each in listed if isinstance(each, Flow)):
            each._added_force = ufl.as_vector(force_parameters(fluid.region.geometry.dim))
        if any(face in fluid._bcs for face in faces):
            raise InputError("A face of a component takes no condition. Remove it from bcs.")
        if any(isinstance(given[0], Periodic) for each in listed for given in each._bcs.values()):
            raise InputError(
                "A component cannot be Periodic. List those faces, or use one Problem."
            )
        fluid._bcs = fluid._bcs | {face: (Face(number),) for number, face in enumerate(faces)}
        self._discrete = checked_discrete(listed, outputs, Ranks())
        if fluid._depth(self._discrete.whole_bodies[0].coupled.body.scope) is not None:
            raise InputError(
                "A component cannot have depth=, since a layout's rates are per unit depth. Use "
                "Brinkman with the permeability depth²/12, and scale the rates; or one Problem."
            )
        assembly = self._discrete.whole_bodies[0]
        boundary = assembly.coupled.boundary
        sides = [wall.sides for wall in boundary.walls if isinstance(wall.conditions[0], Face)]
        most = min(_supported_degree(assembly, each) for each in sides)
        if degree is not None and whole("degree", degree, 3) > most:
            raise InputError(f"The mesh supports a degree of {most} on its faces. Refine it.")
        degree = degree or min(most, 12 if assembly.coupled.space.mesh.dim == 2 else 6)
        self._faces = [_face(assembly, each, degree) for each in sides]
        check_slip_walls(self._discrete, np.vstack(sides))
        for message in self._discrete.warnings:
            warnings.warn(message, AccuracyWarning, stacklevel=2)

    def _train(
        self, name: str, settings: Settings, comm: Any, progress: Progress
    ) -> tuple[TrainedComponent, float]:
        """Train the component for port values of falling size. Gives it, and its tolerance."""
        family, faces = self._discrete.family, tuple(face for face, _ in self._faces)
        system, levels = self._system(name, self._discrete.uncut), len(self._discrete.open_gauges)
        degrees = [*np.zeros((levels, 1)), *(each.degrees for each in faces), np.zeros(system.dim)]
        sizes = [0.5**each for each in degrees]
        progress.say(f"Training {name}: {system.dofs:,} dofs")
        if family.ranges:
            shaped = partial(self._system, name)
            fit = sampled_fit(shaped, family, system, sizes, settings, comm, progress)
        else:
            fit = _affine_fit(system, np.concatenate(sizes), settings, comm, progress)
        progress.say(f"{name}: validation error {fit.error:.1e}")
        trained = TrainedComponent(
            fit.model,
            levels,
            faces,
            fit.units,
            fit.importance,
            system.box.ranges,
            system.outputs,
            system.patches,
            system.dofs,
            fit.error,
            takes_force=True,
        )
        return trained, fit.tol

    def _system(self, name: str, uncut: System) -> System:
        """One shape as one subdomain, with a port for each level, each face, and the force."""
        discrete, faces = self._discrete, tuple(face for face, _ in self._faces)
        levels = [uncut.ports[port] for port in discrete.open_gauges]
        ports = levels + [
            Port(
                f"face {index}",
                len(each.degrees),
                "velocity",
                np.eye(len(each.degrees))[:, each.degrees < 2],
                constraint=True,
            )
            for index, each in enumerate(faces)
        ]
        force = force_parameters(dim := len(faces[0].frame))
        ports.append(Port("force", dim, "force", np.eye(dim)))

        def assemble() -> Subdomain:
            whole = merged(uncut, discrete.open_gauges, name)
            if discrete.family.ranges:
                whole = with_spread_flux(whole, open_nodes(discrete.whole_bodies[0]))
            # The fluid comes first. Where a face meets a wall that turns, so do the dofs' axes.
            velocity = next(each.matrix for each in whole.samplers if each.name == "velocity")
            moments = [sparse.csr_array(rows @ velocity) for _, rows in self._faces]
            whole = with_force_port(whole, force, len(ports) - 1)
            return with_multipliers(whole, dict(enumerate(moments, len(levels))))

        box = Box(each for each in uncut.box.ranges if each not in [f.range for f in force])
        patches = tuple(
            replace(each, parameters=box.indices(each.weights.parameters)[None])
            if isinstance(each, MovingPatch)
            else each
            for each in uncut.patches
        )
        recipes = [Recipe(uncut.dofs, assemble)]
        return replace(uncut, box=box, recipes=recipes, ports=ports, patches=patches, prepare=None)


def _affine_fit(
    system: System, sizes: Array, settings: Settings, comm: Any, progress: Progress
) -> LocalFit:
    """Train a subdomain of one shape, whose ports have random values of some typical sizes."""
    with decomposed(system, comm, columns=10 * len(sizes)) as parts:

        def typical(points: Array) -> Traces:
            return parts.numbering().split(_random_rows(points, len(sizes)) * sizes)

        tol = float(settings.tol)
        training = Training(parts, settings.checkpoint, progress, shared_modes=True)
        trained = training.run(budget_for(parts, tol).for_component(), True, typical)
        (own,) = trained.all
        error = max(
            _worst_error(parts, trained, typical), own.quality.error, *trained.shortfalls.values()
        )
        (local,) = parts.gathered(trained.own.__getitem__)
        model, units = replace(own.model, local=local), np.transpose(parts.units)
    return LocalFit(model, units, own.quality.importance, error, tol)


def _is_fluid(physics: Any) -> bool:
    return isinstance(physics, Equations) and physics._traits.viscous


def _random_rows(points: Array, width: int) -> Array:
    """A row of normal deviates for each point. Other points get other rows, on all ranks alike."""
    seed = int(digest(points.astype(np.float32)), 16)
    return np.random.default_rng(seed).standard_normal((len(points), width))


def _worst_error(
    parts: Decomposition, trained: Trained, typical: Callable[[Array], Traces]
) -> float:
    """The worst error of any field against full order, at some new parameters and port values."""
    numbering, points = parts.numbering(), parts.system.box.sample(5, seed=3)
    network = numbering.network([each.model for each in trained.all])
    validator, rows = Validator(parts, trained.own), typical(points)
    errors: list[Array] = []
    for index, point in enumerate(points):
        traces = {port: values[index] for port, values in rows.items()}
        state = direct.evaluate(network, point, numbering.join(traces))
        reference = validator.given(network, point, traces).reference(state)
        errors += reference.field_errors(state.coefficients, strict=False).values()
    return parts.ranks.agreed(float(np.max(errors)))


def _supported_degree(assembly: Assembly, sides: Array) -> int:
    """A face must have clearly more free nodes than polynomials."""
    dim = assembly.coupled.space.mesh.dim
    nodes = len(assembly.coupled.free_dofs("velocity", sides)) / dim
    degree = int(0.6 * nodes ** (1 / (dim - 1)))
    if degree < 3:
        where = assembly.coupled.body.geometry._describe_facets(assembly.coupled.body.facets(sides))
        raise InputError(f"A face of the component has too few cells: {where}. Refine the mesh.")
    return degree


def _face(assembly: Assembly, sides: Array, degree: int) -> tuple[FaceBasis, sparse.csr_array]:
    """A face's basis, and the matrix from the fluid's nodal velocities to its port's values."""
    body, space = assembly.coupled.body, assembly.coupled.space
    rule, dim = space.rule(sides, 2 * degree), space.mesh.dim
    points, normals = rule.points.reshape(-1, dim), rule.normals.reshape(-1, dim)
    if (
        abs(normals - normals[0]).max() > 1e-6
        or np.ptp(points @ normals[0]) > 1e-6 * np.ptp(points, axis=0).max()
    ):
        where = body.geometry._describe_facets(body.facets(sides))
        raise InputError(
            f"A face of the component is not flat: {where}. List each flat face apart."
        )
    face = FaceBasis.on(points, rule.weights.ravel(), normals[0], degree)
    nodes = assembly.patch.spaces["velocity"].nodes
    assert nodes is not None and np.array_equal(space.cells, assembly.survey.bodies[0].shown)
    means = sparse.csr_array(face.moments()) @ rule.interpolation(nodes)
    return face, sparse.csr_array(sparse.kron(means, sparse.csr_array(face.frame), format="csr"))
