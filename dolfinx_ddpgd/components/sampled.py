"""The local model of a component that morphs: an interpolant of full-order solves over its shapes.

Its faces stay, so its ports mean the same in every shape. A polynomial of high degree has a small
share in any real flow. So each column is sampled at its typical size, and the columns of a port are
judged together: the relative error is that of a typical velocity on the face.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.parametric.ranges import Box
from dolfinx_ddpgd.core.runtime.progress import Progress
from dolfinx_ddpgd.core.runtime.ranks import Ranks
from dolfinx_ddpgd.model.local import LocalField
from dolfinx_ddpgd.model.separated import SeparatedModel
from dolfinx_ddpgd.offline.sampled.building import sampling
from dolfinx_ddpgd.offline.sampled.training import train
from dolfinx_ddpgd.offline.settings import Settings
from dolfinx_ddpgd.offline.solvers.scaling import pooled_units, port_units
from dolfinx_ddpgd.offline.system import Family, Subdomain, System
from dolfinx_ddpgd.offline.wiring import PortModel

from .trained import LocalFit

# A layout's default tol needs its components to be this good.
_LOOSEST_DEFAULT = 1e-4
# The share of tol that the fields' bases may lose. It is orthogonal to the rest of the error.
_BASIS_SHARE = 0.1


def sampled_fit(
    system_of: Callable[[System], System],
    family: Family,
    centre: System,
    sizes: Sequence[Array],
    settings: Settings,
    comm: Any,
    progress: Progress,
) -> LocalFit:
    """Train a component for all its shapes. All ranks must call, and all get the result.

    Args:
        system_of: Makes the component's system, with its ports, of one of the family's.
        family: The systems of all shapes.
        centre: The component's system, for all that does not depend on the shape.
        sizes: For each port, the typical size of each of its values.
        settings: The tolerance and the checkpoint.
        comm: The ranks.
        progress: Where to report.
    """
    ranks, folder = Ranks(comm), settings.checkpoint

    def shaped(values: Mapping[str, float]) -> System:
        return system_of(family.uncut(values, False))

    def typical(values: Mapping[str, float], audited: bool) -> System:
        (recipe,) = (system := shaped(values)).recipes
        scaled = replace(recipe, assemble=lambda: _scaled_takes(recipe.assemble(), sizes))
        return replace(system, recipes=[scaled])

    with sampling(typical, centre, family, comm, None) as source:
        tol = max(settings.tol, min(settings.tol_for(len(source.box.ranges)), _LOOSEST_DEFAULT))
        aim = tol * np.sqrt(1 - _BASIS_SHARE**2)
        found = train(source, aim, ranks, folder, progress)

    def finished() -> LocalFit:
        assert found is not None
        whole = shaped(centre.box.named(centre.box.centre)).recipes[0].assemble()
        assert whole.units is not None
        units = pooled_units(centre.ports, [port_units(whole, whole.units)])
        model = _unscaled(_narrowed(found.model, _BASIS_SHARE * tol), sizes)
        error = float(np.hypot(found.error, _BASIS_SHARE * tol))
        return LocalFit(model, np.transpose(units), found.importance, error, float(tol))

    return ranks.on_root(finished)


def _scaled_takes(subdomain: Subdomain, sizes: Sequence[Array]) -> Subdomain:
    takes = [
        replace(each, matrix=sparse.csr_array(each.matrix @ sparse.diags(sizes[each.port])))
        for each in subdomain.takes
    ]
    return replace(subdomain, takes=takes)


def _narrowed(model: PortModel, loss: float) -> PortModel:
    """The model with the least bases that hold the flow of each port's columns to a ``loss``."""
    local, box = model.local, Box(model.local.weights.parameters)
    assert isinstance(local, SeparatedModel)
    psi = local.weights(box.cover(32, seed=0))[:, local.mode_weights]
    blocks = np.c_[model.columns[:, 0], local.column_weights]
    alike = 1.0 * (blocks[:, None] == blocks).all(axis=2)
    fields = tuple(_narrowed_field(each, psi, alike, loss) for each in local.fields)
    return replace(model, local=replace(local, fields=fields))


def _narrowed_field(field: LocalField, psi: Array, alike: Array, loss: float) -> LocalField:
    """A POD of the field's core, with each column over its least size. The level stays exact.

    Args:
        field: The field.
        psi: Rows of the modes' values at some points. They are at most 1 anywhere.
        alike: A 1 for each pair of columns that are judged together.
        loss: What may be lost.
    """
    core, rank = field.core, field.core.shape[1]
    squares = [(np.tensordot(row[: len(core)], core, 1) ** 2).sum(axis=0) for row in psi]
    least = np.maximum(np.min(squares @ alike, axis=0), field.noise_floors**2 @ alike)
    directions, values = _pod(core / np.sqrt(least + 1e-300))
    tails = np.sqrt(np.cumsum(values[::-1] ** 2))[::-1]
    kept = directions[:, : max(1, np.count_nonzero(tails > loss))]
    if field.level is not None:
        level = field.level.core
        directions, values = _pod(level / (np.linalg.norm(level, axis=(0, 1)) + 1e-300))
        kept = np.linalg.qr(np.hstack([directions[:, values > 1e-14], kept]))[0]
    if kept.shape[1] == rank:
        return field
    return replace(field.with_cores(lambda each: kept.T @ each), basis=field.basis @ kept)


def _pod(core: Array) -> tuple[Array, Array]:
    """The singular vectors and values along the middle axis of (terms, rank, columns)."""
    rows = core.swapaxes(1, 2).reshape(-1, core.shape[1])
    _, values, directions = np.linalg.svd(np.linalg.qr(rows, mode="r"), full_matrices=False)
    return directions.T, values


def _unscaled(model: PortModel, sizes: Sequence[Array]) -> PortModel:
    """The model for unit values on the ports, of one whose columns have some sizes."""
    scales = np.array([sizes[port][k] if port >= 0 else 1.0 for port, k in model.columns])

    def per_unit(columns: Array) -> Array:
        return columns / scales

    local = model.local.mapped(lambda rows: rows, per_unit)
    fields = tuple(
        replace(each.with_cores(per_unit), noise_floors=per_unit(each.noise_floors))
        for each in local.fields
    )
    floors = per_unit(local.noise_floors)
    return replace(model, local=replace(local, fields=fields, noise_floors=floors))
