"""Shapes whose models were once wrong with no sign of it, against closed forms and full order."""

import numpy as np
import pytest
import ufl
from cases import at, box, build, channel, filter_geometry, problem, ticks, turn
from pytest import approx
from shapes import channel_of_any_height

import dolfinx_ddpgd as dd

A = dd.Parameter("a", 0, 1)


def gap_problem(height):
    """A unit square whose top is at some height, so that its rate is height³."""
    geometry = box(ticks(1, 2), ticks(1, 2)).morph({"top": lambda x: (x[0], height)})
    return problem(channel(geometry, drop=12), rate=dd.Flux("right"))


def test_three_ports_at_50_bar_cancel():
    side = {"side": lambda x: at(1, 0)(x) & (abs(x[0] - 1.5) < 0.51)}
    geometry = box(ticks(3, 6), ticks(1, 3), boundaries=side)
    geometry = geometry.morph({"top": lambda x: (x[0], 0.6 + A)})
    ports = {name: dd.Parameter(f"p_{name}", 4e6, 7e6) for name in ("left", "side", "right")}
    bcs = {name: dd.Pressure(each) for name, each in ports.items()}
    flow = dd.Stokes(geometry, viscosity=1e-3, bcs=bcs, default=dd.NoSlip())
    device = problem(flow, rate=dd.Flux("side"))
    values = {"a": 0.83, "p_left": 5e6 + 25, "p_side": 5e6 + 2, "p_right": 5e6}
    assert max(build(device, tol=1e-3).solve(values).errors(device.solve(values)).values()) < 1e-3


@pytest.mark.parametrize("viscosity", [lambda bump: 1 + 10 * A * bump, lambda bump: 1 + A + bump])
def test_a_term_that_is_zero_in_the_central_shape_counts(viscosity):
    flow = channel(channel_of_any_height(), lambda x: viscosity(ufl.max_value(x[1] - 1.3, 0) ** 3))
    device, values = problem(flow, rate=dd.Flux("right")), {"a": 0.9, "height": 1.95}
    found = build(device, tol=1e-3).solve(values).outputs
    assert found == approx(device.solve(values).outputs, rel=1e-3)


def test_data_that_has_no_effect_in_the_central_shape_counts():
    geometry = box(ticks(1, 4), ticks(1, 4)).morph({"top": lambda x: (x[0], 1 + (A - 0.5) * x[0])})
    bcs = {"top": dd.Velocity((dd.Parameter("speed", 1, 3), 0)), "left": dd.Pressure(0)}
    bed = dd.Darcy(geometry, viscosity=1, permeability=1, bcs=bcs, default=dd.NoFlow())
    model = build(problem(bed, rate=dd.Flux("top")), tol=1e-3)
    assert model.solve({"a": 0.7, "speed": 2}).outputs["rate"] == approx(-0.4)


@pytest.mark.filterwarnings("ignore::dolfinx_ddpgd.AccuracyWarning")
def test_a_checkpoint_of_another_move_is_not_used(tmp_path):
    build(gap_problem(1 + A), checkpoint=tmp_path)
    model = build(gap_problem(ufl.min_value(1 + A, 1.8)), checkpoint=tmp_path)
    assert model.solve({"a": 1}).outputs["rate"] == approx(1.8**3, rel=1e-2)


@pytest.mark.filterwarnings("ignore::dolfinx_ddpgd.AccuracyWarning")
@pytest.mark.parametrize("kind", ["kink", "dip"])
def test_the_claimed_error_holds_at_a_kink_and_in_a_narrow_dip(kind):
    def height(a, most):
        return (
            1 + 0.3 * abs(a - 0.37)
            if kind == "kink"
            else 1 - most(0, 1 - ((a - 0.3) / 0.03) ** 2) ** 2 / 2
        )

    model, values = build(gap_problem(height(A, ufl.max_value)), tol=1e-3), np.linspace(0, 1, 999)
    errors = model.sweep({"a": values})["rate"] / height(values, np.maximum) ** 3 - 1
    assert abs(errors).max() < 1.5 * model.info()["validation_error"]


def test_a_fold_in_a_narrow_range_is_found():
    with pytest.raises(dd.InputError, match=r"folds.*a=0\.30"):
        gap_problem(1 - 1.5 * ufl.exp(-(((A - 0.305) / 0.012) ** 2)))


def test_a_wall_cannot_pass_through_another():
    zones = {"fluid": lambda x: abs(x[1] - 1.1) > 0.1}
    heights, names = np.r_[ticks(1, 2), 1.2 + ticks(1, 2)], {"roof": at(1, 1)}
    geometry = box(ticks(3, 3), heights, regions=zones, boundaries=names)
    fluid = geometry.morph({"roof": lambda x: (x[0], 0.8 + 0.8 * A)}).region("fluid")
    with pytest.raises(dd.InputError, match="through another wall, for a=1"):
        problem(channel(fluid))


def test_materials_in_an_array_keep_their_borders_and_a_field_is_warned_of():
    geometry = box(ticks(1, 4), ticks(1, 8))
    moved, heights = geometry.morph({"bottom": lambda x: (x[0], -2 * A)}), geometry.input_centres()

    def bed(permeability):
        bcs = {"top": dd.Pressure(1), "bottom": dd.Pressure(0)}
        flow = dd.Darcy(moved, viscosity=1, permeability=permeability, bcs=bcs, default=dd.NoFlow())
        return problem(flow, rate=dd.Flux("bottom"))

    skin = np.where(heights[:, 1] > 0.75, 1e-3, 1.0)
    assert bed(skin).solve({"a": 1}).outputs["rate"] == approx(1 / (250 + 2.75))
    with pytest.warns(dd.AccuracyWarning, match="travel with the cells"):
        bed(1 + heights[:, 0] / 100 + heights[:, 1])


def test_a_slip_ridge_has_no_jump_as_it_steepens():
    geometry = box(ticks(2, 8), ticks(1, 4), cell_type="triangle")
    geometry = geometry.morph({"top": lambda x: (x[0], 1 - 0.6 * A * (1 - abs(x[0] - 1)))})
    bcs = {"left": dd.Pressure(1), "right": dd.Pressure(0), "top": dd.Slip()}
    device = problem(
        dd.Stokes(geometry, viscosity=1, bcs=bcs, default=dd.NoSlip()), q=dd.Flux("right")
    )
    below, above = (device.solve({"a": a}).outputs["q"] for a in (0.6066, 0.6067))
    assert below == approx(above, rel=1e-3)


def test_a_tilted_wall_with_rounded_coordinates_lets_nodes_slide():
    axes = turn(0.5)
    geometry = box(ticks(3, 9), ticks(1, 20), move=lambda x: (x @ axes.T).round(6))
    geometry = geometry.morph({"top": lambda x: x + (A - 0.5) * ufl.as_vector(axes[:, 1].tolist())})
    found = problem(channel(geometry, drop=36), rate=dd.Flux("right")).solve({"a": 0})
    assert found.outputs["rate"] == approx(0.125, rel=1e-4)


def test_a_layer_that_thickens_is_warned_of():
    geometry = filter_geometry().morph(lambda x: (x[0], x[1] + 7 * A * ufl.min_value(x[1], 0)))
    bed = dd.Darcy(
        geometry.region("bed"), viscosity=1, permeability=1e-4, fluid_layers=1, default=dd.NoFlow()
    )
    with pytest.warns(dd.AccuracyWarning, match="The morph takes it from"):
        problem([channel(geometry.region("fluid")), bed])
