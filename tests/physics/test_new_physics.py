"""A physics that the library has never heard of works through its declaration alone."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from cases import box, build, problem, queries, ticks
from pytest import approx

import dolfinx_ddpgd as dd

NU = 2.0
ENDS = {"left": dd.Pressure(1), "right": dd.Pressure(0)}
GRADIENT = 0.5  # of the pressure, in a channel of length 2 and height 1


class Dragged(dd.Stokes):
    """Stokes flow with Darcy's drag: νu/K − ∇·(2ν∇ˢu − pI) = f and ∇·u = 0."""

    _traits = replace(dd.Stokes._traits, drag=True)

    def __init__(self, region, *, permeability, **options):
        super().__init__(region, **options)
        self._permeability = permeability

    def _positive(self, scope):
        permeability = scope.value(self._permeability, f"the permeability of {self.name}")
        return super()._positive(scope) | {"permeability": permeability}

    def _residual(self, scope, trial, test):
        given = self._positive(scope)
        drag = given["viscosity"] / given["permeability"] * trial["velocity"]
        return super()._residual(scope, trial, test) + ufl.dot(drag, test["velocity"]) * scope.dx


def strip(rows=16):
    return box(ticks(2, 6), ticks(1, rows))


def dragged(region, permeability, **options):
    options = {"bcs": ENDS, "default": dd.NoSlip()} | options
    return Dragged(region, viscosity=NU, permeability=permeability, **options)


def channel_rate(k):
    """The integral of u = (GK/ν) (1 − cosh((y − ½)/√K) / cosh(½/√K))."""
    root = np.sqrt(k)
    return GRADIENT * k / NU * (1 - 2 * root * np.tanh(0.5 / root))


@pytest.mark.parametrize("parts", [1, 2])
def test_a_model_of_a_channel_has_the_closed_form(parts):
    permeability = dd.Parameter("k", 0.05, 1, scale="log")
    model = build(problem(dragged(strip(), permeability, parts=parts), rate=dd.Flux("right")))
    for query in queries(model, 4):
        assert model.solve(query).outputs["rate"] == approx(channel_rate(**query), rel=1e-4)


def test_between_slip_walls_the_flow_is_a_plug():
    flow = problem(dragged(strip(4), 0.1, default=dd.Slip()), rate=dd.Flux("right"))
    assert flow.solve({}).outputs["rate"] == approx(GRADIENT * 0.1 / NU)


@pytest.mark.parametrize("order", [1, -1], ids=["fluid first", "fluid last"])
def test_a_drag_holds_fluid_that_could_otherwise_spin(order):
    def bent(points):
        radius, angle = 1 + points[:, 1], points[:, 0]
        return np.c_[radius * np.cos(angle), radius * np.sin(angle)]

    halves = {"inner": lambda x: x[1] < 0.5, "outer": lambda x: x[1] > 0.5}
    geometry = box(ticks(2, 24), ticks(1, 8), regions=halves, move=bent)
    options = {"viscosity": NU, "bcs": ENDS, "default": dd.Slip()}
    with pytest.raises(dd.InputError, match="free to spin"):
        problem(dd.Stokes(geometry, **options))
    fluid = dd.Stokes(geometry.region("inner"), **options)
    medium = Dragged(geometry.region("outer"), permeability=2, **options)
    rate = problem([fluid, medium][::order], rate=dd.Flux("right")).solve({}).outputs["rate"]
    # A weak drag leaves nearly a rigid rotation u = ωr, which dissipates the work done.
    dissipation = NU / 2 * 2 * (2**4 - 1.5**4) / 4
    assert rate == approx(1.5**2 / dissipation, rel=0.02)


@pytest.mark.parametrize("order", [1, -1], ids=["fluid first", "fluid last"])
def test_it_joins_a_stokes_region(order):
    k, depth = 0.05, 0.5
    geometry = box(ticks(2, 6), ticks(1, 16))
    above, below = geometry.region(lambda x: x[1] > depth), geometry.region(lambda x: x[1] < depth)
    fluid = dd.Stokes(above, viscosity=NU, bcs=ENDS, default=dd.NoSlip())
    flow = problem([fluid, dragged(below, k, parts=2)][::order], rate=dd.Flux("right"))

    # Below, u = gK (1 − cosh(y/√K)) + a sinh(y/√K). Above, u = b s − g s²/2 with s = 1 − y.
    g, root = GRADIENT / NU, np.sqrt(k)
    cosh, sinh = np.cosh(depth / root), np.sinh(depth / root)
    same_speed_and_shear = [[sinh, -depth], [cosh / root, 1]]
    known = [g * k * (cosh - 1) - g * depth**2 / 2, g * root * sinh + g * depth]
    a, b = np.linalg.solve(same_speed_and_shear, known)
    rate_below = g * k * (depth - root * sinh) + a * root * (cosh - 1)
    rate_above = b * depth**2 / 2 - g * depth**3 / 6
    for method in ("monolithic", "dd-fem"):
        rate = flow.solve({}, method=method).outputs["rate"]
        assert rate == approx(rate_below + rate_above, rel=1e-4)


def test_its_coefficients_are_checked_like_any_others():
    geometry = strip(4)
    with pytest.raises(dd.InputError, match=r"permeability of Dragged .* not positive"):
        problem(dragged(geometry, -1))
    left, right = geometry.region(lambda x: x[0] < 1.4), geometry.region(lambda x: x[0] > 0.6)
    fluid = dd.Stokes(left, viscosity=NU, bcs={"left": dd.Pressure(1)}, default=dd.NoSlip())
    with pytest.raises(dd.InputError, match="differ in their permeability"):
        problem([fluid, dragged(right, 1, bcs={"right": dd.Pressure(0)})])
