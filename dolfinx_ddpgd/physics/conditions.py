"""Boundary conditions.

A value is a number, a tuple for a vector, a UFL expression, or a function from the UFL
coordinate ``x`` to one of these. It may hold parameters.
"""

from dataclasses import dataclass
from enum import Flag, auto
from typing import Any, ClassVar


class Role(Flag):
    """What a boundary condition does, as far as the discretisation needs to know."""

    NONE = 0
    CLOSED = auto()  # no fluid crosses the face
    GIVES_FLUX = auto()  # it prescribes how much fluid crosses
    GIVES_STRESS = auto()  # it prescribes the normal stress, and so sets the pressure level
    ONE_SIDED = auto()  # it needs an outward direction, which a face inside a region lacks
    PERMEABLE = auto()  # fluid crosses in proportion to a difference of pressure


class Condition:
    """The base of all boundary conditions.

    A subclass declares its `Role`. The physics that accepts it says what it means in its own
    equations, in `Equations._essential` and `Equations._given_stress`.
    """

    _role: ClassVar[Role] = Role.NONE


@dataclass(frozen=True, eq=False)
class Velocity(Condition):
    """A given velocity vector on a boundary. A Darcy region takes its normal component."""

    _role = Role.GIVES_FLUX

    value: Any


@dataclass(frozen=True)
class NoSlip(Condition):
    """A wall at rest: u = 0. At a node that it shares with another condition, it wins."""

    _role = Role.CLOSED


@dataclass(frozen=True)
class Slip(Condition):
    """No flow through the wall and no shear along it; also a plane of symmetry."""

    _role = Role.CLOSED


@dataclass(frozen=True)
class NoFlow(Condition):
    """A sealed face of a Darcy region: u·n = 0."""

    _role = Role.CLOSED


@dataclass(frozen=True, eq=False)
class NormalVelocity(Condition):
    """The outward velocity u·n. For Stokes, the shear along the face is zero."""

    _role = Role.GIVES_FLUX | Role.ONE_SIDED

    value: Any


@dataclass(frozen=True, eq=False)
class FlowRate(Condition):
    """The volume that enters in unit time (in 2D, per unit depth).

    For Stokes the profile is that of developed flow in a duct of the inlet's shape; for Darcy
    it is uniform. Separate pieces of one inlet share the rate as parallel ducts would. Regions
    that are joined share it if they are given this same object under the same key.
    In a layout of components, the inlet has one pressure, which is whatever gives the rate.
    """

    _role = Role.GIVES_FLUX | Role.ONE_SIDED

    value: Any


@dataclass(frozen=True, eq=False)
class Traction(Condition):
    """The stress vector σ·n, where σ = 2ν∇ˢu − pI. A plain 0 stands for the zero vector."""

    _role = Role.GIVES_STRESS | Role.ONE_SIDED

    value: Any


@dataclass(frozen=True, eq=False)
class Pressure(Condition):
    """An inlet or outlet at a given pressure.

    For Stokes the normal stress is −p and the flow is normal to the face, which leaves
    Poiseuille flow undisturbed.
    """

    _role = Role.GIVES_STRESS | Role.ONE_SIDED

    value: Any


@dataclass(frozen=True, eq=False)
class Resistance(Condition):
    """An opening into tubing or vessels: a `Pressure` of ``pressure`` + r Q, for its outflow Q.

    Each key of ``bcs`` is one resistor, even if it has separate pieces. Regions share one if they
    are given this same object under the same key.

    Args:
        r: The pressure for a unit of Q, which is a rate as `Flux` reports it. It is not negative,
            and may hold parameters, but not x. A tube of radius a and length l has 8νl/(πa⁴).
        pressure: That at the far end of the tubing.
    """

    _role = Role.GIVES_STRESS | Role.ONE_SIDED

    r: Any
    pressure: Any = 0


@dataclass(frozen=True, eq=False)
class Membrane(Condition):
    """A thin wall that the fluid does not slip along, and crosses at u·n = L (p − ``pressure``).

    On faces with fluid on both sides, the other side gives the pressure. As for `Pressure`, p
    stands for the normal stress, which differs from it only on a curved wall, by 2ν u·n over the
    radius.

    Args:
        permeance: L, a speed for each unit of pressure. A porous layer of thickness t has K/(νt).
        pressure: That of the permeate, behind a membrane on the boundary.
        osmotic: π, the osmotic pressure for each unit of concentration. Then π times c less the
            permeate's c holds the flow back too, where the species has a `Rejection`. With several
            species it is a dict by their names.
    """

    _role = Role.PERMEABLE

    permeance: Any
    pressure: Any = 0
    osmotic: Any = 0


@dataclass(frozen=True, eq=False)
class Periodic(Condition):
    """Joins this face to another that differs from it by a shift, node for node.

    Args:
        other: A selector of that face, which takes no condition of its own.
        pressure_drop: For a flow, the pressure on this face less that on the other. It is one
            number, and may hold parameters. A ``force`` can drive the flow instead.
    """

    _role = Role.ONE_SIDED

    other: Any
    pressure_drop: Any = 0


@dataclass(frozen=True, eq=False)
class Dirichlet(Condition):
    """The value of a field of `Equations`: by default the first, and all of its components."""

    value: Any
    field: str | None = None
    component: int | None = None


@dataclass(frozen=True)
class Natural(Condition):
    """No essential condition: the weak form of `Equations` alone says what holds there."""

    _role = Role.ONE_SIDED


@dataclass(frozen=True, eq=False)
class Concentration(Condition):
    """A given concentration of a species."""

    c: Any


@dataclass(frozen=True)
class Outflow(Condition):
    """An outlet: the flow carries the species out, and none of it diffuses through."""

    _role = Role.ONE_SIDED


@dataclass(frozen=True)
class NoFlux(Condition):
    """None of a species crosses, even where the fluid does. At an inlet, clean fluid enters."""


@dataclass(frozen=True, eq=False)
class Uptake(Condition):
    """A wall that takes up a species at first order: the total outward flux is k c."""

    k: Any


@dataclass(frozen=True, eq=False)
class Rejection(Condition):
    """A membrane that holds back a share of a species: its permeate has (1 − ``share``) c."""

    _role = Role.ONE_SIDED

    share: Any


@dataclass(frozen=True, eq=False)
class Seepage(Condition):
    """Where the fluid's layer in a porous body ends at that body's inlet or outlet.

    The velocity is normal to the face, and its outward part is that of the porous body: ``value``
    itself, or its normal component.
    """

    value: Any


@dataclass(frozen=True)
class OnAxis(Condition):
    """The axis of a revolved geometry, on which a flow has no radial velocity."""

    _role = Role.CLOSED


@dataclass(frozen=True)
class Face(Condition):
    """A face at which a component meets its neighbour. The layout says what holds there."""

    _role = Role.ONE_SIDED

    number: int
