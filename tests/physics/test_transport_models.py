"""Models of a species, against closed forms at values on which they were not trained."""

from mpi4py import MPI

import pytest
import ufl
from carriers import decaying, plug, polarisation, rows, species
from cases import box, build, channel, problem, queries, ticks, turn
from pytest import approx
from scipy.optimize import brentq

import dolfinx_ddpgd as dd

pytestmark = pytest.mark.filterwarnings("error::dolfinx_ddpgd.AccuracyWarning")


def test_a_saved_model_of_a_moving_shape_has_the_exact_values_and_gradients(tmp_path):
    length, decay = dd.Parameter("length", 0.7, 1.5), dd.Parameter("decay", 0.5, 2)
    geometry = rows(12).morph(lambda x: (length * x[0], x[1]))
    physics = [plug(geometry, 2.0), species(geometry, 0.5, decay=decay)]
    outputs = {"mean": dd.MeanConcentration("right"), "flux": dd.SpeciesFlux("right")}
    build(problem(physics, **outputs), tol=1e-4).save(tmp_path / "model.h5")
    model = dd.load(tmp_path / "model.h5")

    def mean(length, decay):
        return decaying(length, 2, 0.5, decay, length)

    for query in queries(model, 5):
        solution, exact = model.solve(query, gradients=True), mean(**query)
        assert solution.outputs == approx({"mean": exact, "flux": 2 * exact}, rel=1e-4)
        slopes = {k: mean(**query | {k: v + 1e-20j}).imag * 1e20 for k, v in query.items()}
        assert solution.gradients["mean"] == approx(slopes, rel=2e-3)
        field = decaying(
            solution.points("concentration")[:, 0], 2, 0.5, query["decay"], query["length"]
        )
        assert solution.fields["concentration"] == approx(field, abs=2e-4)


@pytest.mark.parametrize("level", [0.0, 1e5])
def test_a_mean_has_its_limit_where_the_pump_stops(level):
    """At rest the mean would be over the area, or weighted by rounding, and so jump."""
    geometry = box(ticks(1, 6), ticks(1, 6), move=lambda points: points @ turn(0.4))
    dye = species(geometry, 0.5, {"bottom": dd.Uptake(2.0)})
    inlet = dd.Pressure(dd.Parameter("inlet", level, level + 20))
    flow = channel(geometry, bcs={"left": inlet, "right": dd.Pressure(level)})
    chip = problem([flow, dye], mean=dd.MeanConcentration("right"))
    model, slow = build(chip, tol=1e-4), chip.solve({"inlet": level + 1e-4}).outputs
    assert model.solve({"inlet": level}).outputs == approx(slow, rel=1e-4)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_first_rough_guesses_do_not_overflow():
    taper = dd.Parameter("a", 0, 0.4)
    geometry = box(ticks(2, 6), ticks(1, 3)).morph(lambda x: (x[0], x[1] * (1 - taper * x[0] / 2)))
    flow = channel(
        geometry, bcs={"left": dd.FlowRate(dd.Parameter("q", 0, 2)), "right": dd.Pressure(0)}
    )
    ends = dd.SpeciesFlux("left") + dd.SpeciesFlux("right")
    chip = problem(
        [flow, species(geometry, 0.9, source=2.0)], made=ends, c=dd.MeanConcentration("right")
    )
    found = build(chip, tol=1e-3).solve({"a": 0.3, "q": 0.7}).outputs
    assert found["made"] == approx(2 * (2 - 0.3), rel=1e-3)


@pytest.mark.parallel
def test_a_model_of_reverse_osmosis_on_any_ranks():
    """Seawater behind a film of 0.1 mm. The pressure is a level, but also drives the permeate."""
    film, pressure = 1e-4, dd.Parameter("bar", 40, 70) * 1e5
    geometry = box(film * ticks(1, 12), film * ticks(1, 2))
    bcs = {"left": dd.Pressure(pressure), "right": dd.Membrane(3e-12, osmotic=4.9e3)}
    flow = plug(geometry, viscosity=1e-3, bcs=bcs, parts=3)
    salt = species(geometry, 1.5e-9, {"left": dd.Concentration(600.0), "right": dd.Rejection(0.9)})
    outputs = {"speed": dd.Flux("right") / film, "wall": dd.MeanConcentration("right")}
    plant = dd.Problem([flow, salt], outputs=outputs, comm=MPI.COMM_WORLD)
    model = build(plant, tol=1e-4)

    def wall(speed):
        return 600 * polarisation(speed * film / 1.5e-9, 0.9)

    def excess(speed, bar):
        return speed - 3e-12 * (bar * 1e5 - 4.9e3 * 0.9 * wall(speed))

    for query in queries(model, 2):
        speed = brentq(excess, 0, 1e-4, (query["bar"],), xtol=1e-18)
        exact = {"speed": speed, "wall": wall(speed)}
        assert plant.solve(query).outputs == approx(exact, rel=1e-6, abs=0)
        assert model.solve(query).outputs == approx(exact, rel=1e-4, abs=0)


def test_the_warning_names_the_field_whose_front_moves_while_the_outputs_meet_tol():
    split, geometry = dd.Parameter("split", 0.2, 0.8), box(ticks(1, 2), ticks(1, 80))
    inlet = dd.Concentration(lambda x: 1 + ufl.erf((x[1] - split) / 0.02))
    dye = species(geometry, 1e-6, {"left": inlet})
    mixer = problem([plug(geometry), dye], mean=dd.MeanConcentration("right"))
    with pytest.warns(dd.AccuracyWarning, match="Only the field 'concentration' misses tol"):
        model = build(mixer, tol=1e-3)
    for query in queries(model, 5):
        assert model.solve(query).outputs["mean"] == approx(2 - 2 * query["split"], rel=1e-3)
