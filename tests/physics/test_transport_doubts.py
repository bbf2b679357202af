"""What a species warns of, and what it refuses. Each warning falls silent once it is heeded."""

import warnings

import numpy as np
import pytest
import ufl
from carriers import plug, poiseuille, polarisation, rows, solved, species
from cases import at, box, channel, problem, ticks
from pytest import approx
from scipy.special import erf, erfcx

import dolfinx_ddpgd as dd

pytestmark = pytest.mark.filterwarnings("error::dolfinx_ddpgd.AccuracyWarning")

# What a wall of length 1 takes up from plug flow in a half space, for k = 1e-2 and D = 1e-5.
TAKEN_UP = 1e-3 * (erfcx(np.sqrt(10)) - 1 + 2 * np.sqrt(10 / np.pi))


def warns(match):
    return pytest.warns(dd.AccuracyWarning, match=match)


def test_a_layer_at_a_wall_needs_a_graded_mesh():
    """Plug flow past a wall that takes up the species; the exact flux is that of a half space."""

    def taken(grading):
        geometry = box(ticks(1, 12) ** 2, ticks(1, 10) ** grading)
        dye = species(geometry, 1e-5, {"bottom": dd.Uptake(1e-2)})
        return solved(plug(geometry), dye, taken=dd.SpeciesFlux("bottom")).outputs["taken"]

    with warns(r"cannot resolve the layer at .*bottom.*Grade it"):
        assert taken(1) > 1.1 * TAKEN_UP
    assert taken(4) == approx(TAKEN_UP, rel=1e-2)


def over_a_solid(grading):
    """Plug flow over a thin solid, through which the species diffuses to a sink."""
    names = {"inlet": lambda x: at(0, 0)(x) & (x[1] >= 0), "surface": at(1, 0)}
    names["outlet"] = lambda x: at(0, 1)(x) & (x[1] >= 0)
    across, fluid = np.r_[-1e-3, ticks(1, 10) ** grading], {"fluid": lambda x: x[1] > 0}
    geometry = box(ticks(1, 12) ** 2, across, regions=fluid, boundaries=names)
    flow = plug(geometry.region("fluid"), bcs={"inlet": dd.FlowRate(1.0), "outlet": dd.Pressure(0)})
    bcs = {"left": None, "right": None, "inlet": dd.Concentration(1.0), "outlet": dd.Outflow()}
    dye = species(geometry, 1e-5, bcs | {"bottom": dd.Concentration(0.0)})
    return solved(flow, dye, taken=dd.SpeciesFlux("bottom")).outputs["taken"]


def test_a_layer_at_a_solid_needs_a_graded_mesh():
    """The solid acts as an uptake at the rate of its diffusivity over its thickness."""
    with warns("cannot resolve the layer where two media meet.*Grade it"):
        assert over_a_solid(1) > 1.1 * TAKEN_UP
    assert over_a_solid(4) == approx(TAKEN_UP, rel=1e-2)


def test_a_sink_that_takes_more_than_arrives():
    def left(sink):
        geometry = box(ticks(1, 12), ticks(1, 2))
        oxygen = species(geometry, 0.1, source=-sink)
        return solved(plug(geometry), oxygen, c=dd.MeanConcentration("right")).outputs["c"]

    assert left(1.0) == approx(0.1, rel=1e-3)
    with warns("takes more than arrives, so c falls to -0.8"):
        left(2.0)


def test_the_salt_at_a_membrane_needs_a_graded_mesh():
    def wall(along):
        geometry = box(along, ticks(1, 2))
        salt = species(geometry, 1e-3, {"right": dd.Rejection(0.9)})
        return solved(plug(geometry), salt, wall=dd.MeanConcentration("right")).outputs["wall"]

    with warns("cannot resolve the layer at .*right"):
        wall(ticks(1, 8))
    assert wall(1 - ticks(1, 24)[::-1] ** 4) == approx(polarisation(1e3, 0.9), rel=1e-4)


def step(x):
    return ufl.conditional(x[1] < 0.5001, 1.0, 0.0)


def mixer(across, diffusivity, **outputs):
    geometry = box(ticks(1, 12) ** 2, across)
    dye = species(geometry, diffusivity, {"left": dd.Concentration(step)})
    return solved(plug(geometry), dye, **outputs).outputs


def test_a_step_at_an_inlet_needs_small_cells():
    with warns(r"what enters is wrong by about \d%.*around"):
        assert mixer(ticks(1, 8), 1e-2, mean=dd.MeanConcentration("right"))["mean"] > 0.515
    fine = 0.5 + 0.5 * (ticks(2, 16) - 1) ** 3
    assert mixer(fine, 1e-2, mean=dd.MeanConcentration("right"))["mean"] == approx(0.5, rel=2e-3)


def test_a_narrow_source_needs_small_cells():
    def made(cells):
        geometry = rows(cells)
        dye = species(geometry, 0.5, {"left": dd.NoFlux()}, source=spot)
        return solved(plug(geometry), dye, made=dd.SpeciesFlux("right")).outputs["made"]

    def spot(x):
        return ufl.conditional(abs(x[0] - 0.43) < 0.03, 1.0, 0.0)

    with warns(r"cannot resolve the source, so its sum is wrong by about \d+%"):
        assert made(6) > 1.2 * 0.06
    assert made(50) == approx(0.06)


def test_a_front_thinner_than_a_cell_mixes_too_little():
    with warns("cannot resolve the front that the output 'mixing' measures"):
        assert mixer(ticks(1, 32), 1e-7, mixing=dd.Mixing("right"))["mixing"] < 1e-4  # of 5e-4
    fine = 0.5 + 0.5 * (ticks(2, 40) - 1) ** 3
    exact = 1 - np.sqrt(1 - 4 * np.sqrt(2e-5 / np.pi))
    assert mixer(fine, 1e-5, mixing=dd.Mixing("right"))["mixing"] == approx(exact, rel=0.02)


def oblique(cells, width):
    """A front of some width at Pe = 1e5, across the lines of the mesh; and its largest error."""
    geometry = box(ticks(1, cells), ticks(1, cells))
    flow = channel(geometry, bcs={}, default=dd.Velocity((1.0, 0.5)))
    given = dd.Concentration(lambda x: ufl.erf((x[1] - 0.5 * x[0] - 0.25) / width))
    dye = species(geometry, 1e-5, {"left": given, "bottom": given, "top": dd.Outflow()})
    solution = solved(flow, dye)
    x, y = solution.points("concentration").T
    return abs(solution.fields["concentration"] - erf((y - 0.5 * x - 0.25) / width)).max()


def test_a_front_across_the_mesh_overshoots_or_is_smeared():
    with warns(r"leaves its physical bounds by \d+%.*Refine it around"):
        assert oblique(8, 0.01) > 0.1
    with warns(r"numerical diffusion does \d+% of the mixing.*Refine it around"):
        assert oblique(8, 0.08) > 0.02
    assert oblique(24, 0.15) < 3e-3


def test_a_flux_beside_a_jump_in_the_given_values_has_no_limit():
    def taken(cells):
        geometry = box(ticks(1, cells), ticks(1, cells))
        dye = species(geometry, 2.0, {"bottom": dd.Concentration(0.0)})
        with warns("the output 'taken' grows without limit"):
            return solved(plug(geometry), dye, taken=dd.SpeciesFlux("bottom")).outputs["taken"]

    assert taken(16) - taken(8) == approx(2 / np.pi * 2.0 * np.log(2), rel=0.05)


def test_a_mean_where_fluid_crosses_both_ways_is_over_the_area():
    """The flow is (y − 0.45, 0), and c = y. Weighted by flow, the mean would be 2.17."""
    geometry = box(ticks(1, 2), ticks(1, 4))
    flow = channel(geometry, bcs={}, default=dd.Velocity(lambda x: (x[1] - 0.45, 0.0)))
    dye = dd.Transport(geometry, diffusivity=2.0, default=dd.Concentration(lambda x: x[1]))
    with warns("crosses the faces of the output 'mean' both ways"):
        assert solved(flow, dye, mean=dd.MeanConcentration("right")).outputs["mean"] == approx(0.5)


def test_an_inlet_needs_a_concentration():
    geometry = rows()
    dye = species(geometry, 2.0, {"left": dd.Outflow(), "right": dd.Concentration(1.0)})
    with warns("fluid enters through an Outflow"):
        solved(plug(geometry), dye)


@pytest.mark.parametrize("default", [dd.NoFlux(), dd.Uptake(0.1)])
@pytest.mark.parametrize("region", [None, "half"])
def test_a_forgotten_outlet_holds_the_species_back(default, region):
    geometry = rows(regions={"half": lambda x: x[0] < 0.5})
    dye = species(geometry.region(region), 2.0, {"right": None}, default=default)
    with warns("the default condition holds the species back"):
        solved(plug(geometry), dye)


def test_a_pile_up_beyond_the_digits_breaks_the_balance():
    """Against a dead end c grows as exp(Pe), and here Pe is 60."""
    geometry = rows(200)
    dye = species(geometry, 1 / 60, {"right": dd.NoFlux()}, source=2.0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solved(plug(geometry), dye)
    assert any("the balance misses" in str(each.message) for each in caught)


def test_a_level_that_is_free_at_some_values_is_refused_there():
    geometry, rate = rows(), dd.Parameter("k", 0, 2)
    dye = species(geometry, 2.0, {"left": dd.Uptake(rate)}, source=3.0)
    case = problem([plug(geometry, 0.0), dye], mean=dd.MeanConcentration("left"))
    assert case.solve({"k": 1.5}).outputs["mean"] == approx(2)
    with pytest.raises(dd.InputError, match="Nothing sets the level of Transport in domain at k=0"):
        case.solve({"k": 0})


SQUARE = box(ticks(1, 4), ticks(1, 2), boundaries={"middle": at(0, 0.5)})
HALVES = SQUARE.tag(regions={"first": lambda x: x[0] < 0.5, "second": lambda x: x[0] > 0.5})
TUBE = SQUARE.revolved()
ENDS = {"left": dd.FlowRate(1.0), "right": dd.Pressure(0)}
OSMOTIC = ENDS | {"top": dd.Membrane(1.0, osmotic=1.0)}
SALT, SUGAR = species(SQUARE, name="salt"), species(SQUARE, name="sugar")
MEAN = {"mean": dd.MeanConcentration("right")}
REFUSED = {
    "needs a flow": ([SALT], {}),
    "needs a species": ([plug(SQUARE)], MEAN),
    "a name= of its own": ([plug(SQUARE), SALT, species(SQUARE)], {}),
    "needs species=": ([plug(SQUARE), SALT, SUGAR], MEAN),
    "on its own mesh": ([plug(rows()), SALT], {}),
    "cannot cross yet": ([plug(SQUARE, bcs=ENDS | {"middle": dd.Membrane(1.0)}), SALT], {}),
    "but no species": ([plug(SQUARE, bcs=OSMOTIC)], {}),
    "is a dict by any of": ([plug(SQUARE, bcs=OSMOTIC), SALT, SUGAR], {}),
    "with a Rejection": (
        [plug(SQUARE, bcs=OSMOTIC), species(SQUARE, bcs={"top": dd.Uptake(1.0)})],
        {},
    ),
    "1 − share": ([plug(SQUARE), species(SQUARE, bcs={"right": dd.Rejection(99.5)})], {}),
    "decay of": ([plug(SQUARE), species(SQUARE, decay=-1.0)], {}),
    "Nothing sets the level": ([plug(SQUARE), species(SQUARE, bcs={"left": dd.Outflow()})], {}),
    "lies on the axis": (
        [poiseuille(TUBE), species(TUBE, bcs={"bottom": dd.Concentration(0.0)})],
        {},
    ),
    "has a Pressure inside Transport": (
        [
            plug(HALVES.region("first"), bcs={"left": ENDS["left"], "middle": ENDS["right"]}),
            species(HALVES),
        ],
        {},
    ),
    "an Uptake inside its region": (
        [plug(SQUARE), species(SQUARE, bcs={"middle": dd.Uptake(1.0)})],
        {},
    ),
    "nothing to mix": ([plug(SQUARE), SALT], {"mixing": dd.Mixing("right")}),
    "some flow through each": (
        [plug(SQUARE, 0.0), species(SQUARE, bcs={"right": dd.Concentration(0.0)})],
        {"mixing": dd.Mixing("middle")},
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_solved_is_refused_by_name(message):
    physics, outputs = REFUSED[message]
    with pytest.raises(dd.InputError, match=message):
        solved(*physics, **outputs)


def test_dd_fem_and_components_are_refused():
    with pytest.raises(dd.InputError, match="Leave method= out"):
        problem([plug(SQUARE), SALT]).solve({}, method="dd-fem")
    flow, dye = channel(SQUARE, bcs={}), species(SQUARE)
    with pytest.raises(dd.InputError, match="Component cannot have NavierStokes or Transport"):
        dd.Components.build({"cell": dd.Component([flow, dye], faces=["left", "right"])})
