"""A trained component as plain arrays."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from dolfinx_ddpgd.core.arrays import Array
from dolfinx_ddpgd.core.mesh.cells import exponents
from dolfinx_ddpgd.core.parametric.ranges import Range
from dolfinx_ddpgd.model.motion import MovingPatch
from dolfinx_ddpgd.model.patches import Patch
from dolfinx_ddpgd.offline.wiring import PortModel


@dataclass(frozen=True, eq=False)
class FaceBasis:
    """Polynomials on a flat face, orthonormal in the mean and ordered by degree.

    The face's port holds the mean of each polynomial times each component of the velocity in
    ``frame``. What the component offers back are the same moments of the force on it.

    Attributes:
        frame: Rows of the outward normal and the tangents.
        points: Those of a quadrature rule, with ``weights``.
        mixing: From products of Legendre polynomials to the basis.
    """

    frame: Array
    points: Array
    weights: Array
    degree: int
    mixing: Array

    @staticmethod
    def on(points: Array, weights: Array, normal: Array, degree: int) -> "FaceBasis":
        """The basis on a face with a quadrature rule."""
        centred = points - weights @ points / weights.sum()
        tangents = np.linalg.svd(centred, full_matrices=False)[2][:-1]
        raw = FaceBasis(np.vstack([normal, tangents]), points, weights, degree, np.empty(0))
        triangle = np.linalg.qr(np.sqrt(weights / raw.area)[:, None] * raw._products(points), "r")
        mixing = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
        return FaceBasis(raw.frame, points, weights, degree, mixing)

    @property
    def area(self) -> float:
        """The area of the face; in 2D, its length."""
        return float(self.weights.sum())

    @property
    def centre(self) -> Array:
        """The centroid of the face."""
        return self.weights @ self.points / self.area

    @property
    def width(self) -> float:
        """A typical length of the face: its length in 2D, and the root of its area in 3D."""
        return self.area ** (1 / (len(self.frame) - 1))

    @property
    def degrees(self) -> Array:
        """The degree of the polynomial behind each value of the face's port."""
        return np.repeat(self._exponents.sum(axis=1), len(self.frame))

    def values(self, points: Array) -> Array:
        """Each polynomial of the basis at rows of points, of shape (points, polynomials)."""
        return self._products(points) @ self.mixing

    def moments(self) -> Array:
        """The matrix from values at `points` to their means against each polynomial."""
        return self.values(self.points).T * self.weights / self.area

    @property
    def _exponents(self) -> Array:
        return exponents(len(self.frame) - 1, self.degree, True)

    def _products(self, points: Array) -> Array:
        own, given = ((each - self.centre) @ self.frame[1:].T for each in (self.points, points))
        tables = legendre.legvander(given / abs(own).max(axis=0), self.degree)
        return np.prod([tables[:, i, powers] for i, powers in enumerate(self._exponents.T)], axis=0)


@dataclass(frozen=True, eq=False)
class LocalFit:
    """The parts of a `TrainedComponent` that training finds, and the tolerance it aimed at."""

    model: PortModel
    units: Array
    importance: Array
    error: float
    tol: float


@dataclass(frozen=True, eq=False)
class TrainedComponent:
    """A component's surrogate. Its ports are first its pressure levels, and then its faces.

    A last port takes a uniform force in the component's own frame, except in format 1.

    Attributes:
        levels: How many pressure levels it has; see `gauges`.
        units: For each port, the unit of its values and of its equations.
        importance: For each mode, about the relative error that dropping it would cause.
        error: Its relative error against full-order solves, for given velocities on its faces.
        takes_force: Whether it has that last port.
    """

    model: PortModel
    levels: int
    faces: tuple[FaceBasis, ...]
    units: Array
    importance: Array
    parameters: tuple[Range, ...]
    outputs: tuple[str, ...]
    patches: tuple[Patch, ...]
    dofs: int
    error: float
    takes_force: bool

    @property
    def morphs(self) -> bool:
        """Whether its shape depends on parameters."""
        moving = (each for each in self.patches if isinstance(each, MovingPatch))
        return any(each.weights.parameters for each in moving)

    @property
    def starts(self) -> Array:
        """Where each port's values begin among all of them, and where the last ends."""
        faces = [len(face.degrees) for face in self.faces]
        force = [len(self.faces[0].frame)] * self.takes_force
        return np.cumsum([0, *[1] * self.levels, *faces, *force])
