"""One small spatial basis for all modes of all columns of a field."""

import numpy as np
from scipy.linalg import qr

from ..core.ranges import Array
from .system import Sampler


def floors_of(dofs: Array, units: Array) -> Array:
    """For each entry of columns of dofs, the size below which it counts as zero.

    That is what is left when columns cancel to four digits, or seven digits below the column's
    energy: a field that is zero by symmetry has no relative error to speak of.
    """
    energy = np.sqrt(np.mean((dofs / units[:, None]) ** 2, axis=0))
    return 1e-4 * abs(dofs) + 1e-7 * np.outer(abs(units), energy)


def reduced_field(
    sampler: Sampler,
    dofs: list[Array],
    units: Array,
    mixing: Array,
    psi: Array,
    amounts: Array,
    tol: float,
) -> tuple[Array, Array, Array]:
    """The core, floors and basis of a `LocalField`.

    Args:
        sampler: The field.
        dofs: The columns' solutions at each point of the modes.
        units: Those of the dofs.
        mixing: From those solutions to the modes.
        psi: The modes at some typical solutions.
        amounts: The columns' amounts in those solutions.
        tol: What may be lost, relative to each of them.
    """
    root = sampler.root_mass[:, None]
    magnitudes = abs(sampler.matrix)
    floors = np.min(
        [np.linalg.norm(root * (magnitudes @ floors_of(each, units)), axis=0) for each in dofs], 0
    )
    modes = np.tensordot(mixing, [root * (sampler.matrix @ each) for each in dofs], 1)
    shares = (psi[:, :, None] * amounts[:, None]).reshape(len(psi), -1)
    flat = modes.transpose(0, 2, 1).reshape(shares.shape[1], len(root)).T
    orthonormal, triangle = qr(flat, mode="economic", overwrite_a=True, check_finite=False)
    sizes = np.maximum(np.linalg.norm(shares @ triangle.T, axis=1), np.sqrt(amounts**2 @ floors**2))
    importance = (abs(shares) / np.maximum(sizes, 1e-150)[:, None]).max(axis=0)
    directions, values, _ = np.linalg.svd(triangle * importance, full_matrices=False)
    directions = directions[:, : max(1, int((values > tol).sum()))]
    core = (directions.T @ triangle).reshape(-1, len(mixing), amounts.shape[1]).transpose(1, 0, 2)
    return np.ascontiguousarray(core), floors, orthonormal @ directions / root
