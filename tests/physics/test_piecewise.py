"""Coefficients that are written with conditionals, against resistances in series."""

import pytest
import ufl
from cases import at, box, build, problem, queries, ticks
from pytest import approx

import dolfinx_ddpgd as dd

pytestmark = pytest.mark.filterwarnings("error::dolfinx_ddpgd.AccuracyWarning")

A, B = (dd.Parameter(name, 0.1, 10, scale="log") for name in "ab")


def indicator(condition):
    return ufl.conditional(condition, 1, 0)


# Each is a permeability, and its values on 0 < x < 1 and on 1 < x < 2. All are zero beyond.
CASES = {
    "zero outside": (lambda x: ufl.conditional(x[0] < 2, A, 0), lambda a: (a, a)),
    "zero first": (lambda x: ufl.conditional(x[0] > 2, 0, A), lambda a: (a, a)),
    "nested": (
        lambda x: ufl.conditional(x[0] < 2, ufl.conditional(x[0] < 1, A, B), 0),
        lambda a, b: (a, b),
    ),
    "a tensor": (lambda x: ufl.conditional(x[0] < 2, A, 0) * ufl.Identity(2), lambda a: (a, a)),
    "indicators": (
        lambda x: A * indicator(x[0] < 1) + B * indicator(abs(x[0] - 1.5) < 0.5),
        lambda a, b: (a, b),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_permeability_that_is_zero_outside_its_region(case):
    permeability, values = CASES[case]
    geometry = box(ticks(3, 6), ticks(1, 2), boundaries={"end": at(0, 2)})
    plug = dd.Darcy(
        geometry.region(lambda x: x[0] < 2),
        viscosity=1,
        permeability=permeability,
        bcs={"left": dd.Pressure(1), "end": dd.Pressure(0)},
        default=dd.NoFlow(),
    )
    model = build(problem(plug, rate=dd.Flux("end")), tol=1e-4)
    for query in queries(model, 5):
        resistance = sum(1 / each for each in values(**query))
        assert model.solve(query).outputs["rate"] == approx(1 / resistance, rel=1e-4)


def test_the_shear_on_a_wall_where_a_zone_of_viscosity_ends():
    def viscosity(x):
        return A * indicator(abs(x[1] - 0.25) < 0.25) + B * indicator(abs(x[1] - 0.75) < 0.25)

    def couette(x):
        return ufl.as_vector([ufl.conditional(x[1] < 0.5, 1.5 * x[1], 0.5 + x[1] / 2), 0])

    flow = dd.Stokes(
        box(ticks(2, 4), ticks(1, 4)), viscosity=viscosity, default=dd.Velocity(couette)
    )
    solution = problem(flow, shear=dd.Force("bottom", (1, 0))).solve({"a": 1.0, "b": 3.0})
    # Couette flow through two layers has the stress 1 / (h/a + h/b), here on a length of 2.
    assert solution.outputs["shear"] == approx(2 / (0.5 / 1 + 0.5 / 3), rel=1e-9)


def test_whole_numbers_in_a_conditional_divide_as_real_ones():
    def source(x):
        return 3 / ufl.conditional(x[0] < 0.5, 1, 2)

    def form(u, v, dx, ds):
        return (u - source(ufl.SpatialCoordinate(dx.ufl_domain()))) * v * dx

    geometry = box(ticks(1, 2), ticks(1, 2))
    physics = dd.Equations(geometry, fields={"u": ("DG", 0)}, form=form, default=dd.Natural())
    solution = problem(physics, mean=dd.Functional(lambda u, dx, ds: u * dx)).solve({})
    assert solution.outputs["mean"] == approx(2.25)


def test_a_jump_on_the_faces_of_tetrahedra_is_exact():
    def permeability(x):
        return ufl.conditional(x[0] < 0.5, 1.0, 1e-4)

    geometry = box(ticks(1, 2), ticks(1, 1), ticks(1, 1), cell_type="tetrahedron")
    bcs = {"left": dd.Pressure(1), "right": dd.Pressure(0)}
    bed = dd.Darcy(geometry, viscosity=1, permeability=permeability, bcs=bcs, default=dd.NoFlow())
    assert problem(bed, q=dd.Flux("right")).solve({}).outputs["q"] == approx(2 / 10001)
