"""What a physics declares about itself, so that the discretisation need not know its class."""

from dataclasses import dataclass
from typing import Any, NamedTuple


@dataclass(frozen=True)
class Traits:
    """The properties of some equations that decide how they are discretised and coupled.

    The defaults describe a general linear problem. A flow is either viscous or porous.

    Attributes:
        viscous: A flow with a viscous stress, and a Lagrange velocity. On an interface it takes
            the neighbour's velocity, and at an inlet a developed profile.
        porous: A flow with no viscous stress, so that only its normal velocity can be given. On
            an interface it takes the neighbour's pressure, as a load.
        drag: A term in u itself resists rigid motions, so the walls need not hold the fluid.
        stabilised: The elements are stable only through added terms. They have no spurious
            pressure modes to remove, and they conserve mass less well.
        carried: A species that the problem's flows carry. It overlaps them, and takes no traces.
        family: Regions of one family that touch, and have the same elements and traces, share
            their dofs. Flows of one family that overlap must have the same coefficients there.
            None makes the class a family of its own.
    """

    viscous: bool = False
    porous: bool = False
    drag: bool = False
    stabilised: bool = False
    carried: bool = False
    family: str | None = None

    @property
    def flow(self) -> bool:
        """Whether the fields are "velocity" and "pressure", in that order, with ∇·u = 0.

        A flow gets its pressure level kept apart, walls that do not leak, and an audit of its mass.
        """
        return self.viscous or self.porous


class Species(NamedTuple):
    """The D, k and f in u·∇c − ∇·(D∇c) + k c = f, as UFL expressions."""

    diffusivity: Any
    decay: Any
    source: Any


@dataclass(frozen=True, eq=False)
class PorousSurface:
    """How a porous medium asks to meet a fluid. The defaults leave it to the discretisation.

    Attributes:
        sharp: Whether the fluid must end at the surface.
        layers: The layers of cells by which the fluid reaches into the medium, if that is given.
        slip: The α of the Beavers–Joseph–Saffman law on a sharp surface; None for no slip.
    """

    sharp: bool = False
    layers: int | None = None
    slip: Any = None
