"""Layouts of components against exact flows and full-order solves of the whole device."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import demo_pillar_array as array
import faults_reader
import numpy as np
import pytest
from cases import at, box, queries, ticks
from pytest import approx

import dolfinx_ddpgd as dd

NU = dd.Parameter("nu", 0.1, 10, scale="log")


@pytest.fixture(scope="module")
def pillars(tmp_path_factory):
    path = tmp_path_factory.mktemp("components") / "pillars.h5"
    dd.Components.build(array.make_components(), progress=False).save(path)
    return dd.Components.load(path)


@pytest.fixture(scope="module")
def pipes():
    def piece(*faces):
        flow = dd.Stokes(box(ticks(1, 8), ticks(1, 8)), viscosity=NU, default=dd.NoSlip())
        return dd.Component(flow, faces=faces, outputs={"shear": dd.Force("bottom", (1, 0))})

    pieces = {"straight": piece("left", "right"), "bend": piece("left", "top")}
    return dd.Components.build(pieces, progress=False)


@pytest.mark.parametrize("size", [1, 3])
def test_an_array_matches_the_whole_device_and_knows_its_error(pillars, size):
    model = array.arrange(pillars, size)
    (query,) = queries(model, 1)
    ours, truth = model.solve(query, estimate=True), array.full_order(size, query).solve({})
    assert len(model.parameters) == model.info()["subdomains"] == size**2
    assert ours.outputs == approx(truth.outputs, rel=1e-3)
    for name, error in ours.errors(truth).items():
        assert error <= model.info()["tol"]
        assert error / 10 < ours.error_estimate[name] < 10 * error


@pytest.fixture(scope="module")
def large(pillars):
    """An array with enough faces of each kind for fitted vectors."""
    return array.arrange(pillars, 6)


@pytest.mark.slow
def test_fitted_vectors_serve_patterns_that_they_were_not_fitted_to(large):
    assert large._surrogate.served.vectors is not None
    i, j = np.indices((6, 6))
    for is_open in ((i + j) % 2, i < 3, j < 3, j % 2, i == j, i != j, (i == 2) & (j == 3), j != 4):
        query = dict(zip(large.parameters, np.where(is_open, 1e-2, 1e-5).ravel(), strict=True))
        ours = large.solve(query, estimate=True)
        assert max(ours.error_estimate.values()) <= large.info()["tol"]
    truth = array.full_order(6, query).solve({})
    assert ours.outputs == approx(truth.outputs, rel=1e-3)
    for name, error in ours.errors(truth).items():
        assert error / 3 < ours.error_estimate[name] < 10 * error


@pytest.mark.slow
def test_fitted_vectors_are_saved_as_the_manual_says(large, tmp_path):
    large.save(tmp_path / "array.h5")
    (query,) = queries(large, 1)
    ours, loaded = large.solve(query), dd.load(tmp_path / "array.h5").solve(query)
    assert loaded.outputs == approx(ours.outputs, rel=1e-12)
    outputs, fields = faults_reader.evaluate(faults_reader.read(tmp_path / "array.h5"), query)
    assert outputs == approx(list(ours.outputs.values()), rel=1e-9)
    assert abs(fields["velocity"] - ours.fields["velocity"]).max() < 1e-9


def test_a_slider_gets_the_answers_of_a_fresh_model(large):
    first, second = queries(large, 2)
    path = [first]
    for name in list(first)[::7]:
        path.append(path[-1] | {name: second[name]})

    def answer(model, query):
        solution = model.solve(query, gradients=True, estimate=True)
        parts = solution.outputs, solution.gradients["pressure_drop"], solution.error_estimate
        return np.hstack([*(list(each.values()) for each in parts), solution.fields["pressure"]])

    with ThreadPoolExecutor(3) as threads:
        shared = list(threads.map(partial(answer, large), path))
    for query, ours in zip(path, shared, strict=True):
        assert ours == approx(answer(dd.Model(large._surrogate), query), rel=1e-7, abs=1e-10)
    swept = large.sweep({name: [each[name] for each in path] for name in first})
    assert swept["pressure_drop"] == approx([each[0] for each in shared], rel=1e-12)


def test_gradients_by_many_parameters_match_differences(pillars):
    model = array.arrange(pillars, 3, tol=5e-4)
    (query,) = queries(model, 1)
    gradient = model.solve(query, gradients="pressure_drop").gradients["pressure_drop"]
    by_gmres = model.solve(query, solver="gmres", gradients=True).gradients["pressure_drop"]
    assert by_gmres == approx(gradient, rel=1e-6)
    for name in ("permeability_0_0", "permeability_2_1"):
        up, down = (query | {name: query[name] * (1 + step)} for step in (1e-3, -1e-3))
        ours = model.solve(up).outputs["pressure_drop"] - model.solve(down).outputs["pressure_drop"]
        assert gradient[name] == approx(ours / (2e-3 * query[name]), rel=1e-5)
    truth = np.subtract(
        *(array.full_order(3, each).solve({}).outputs["pressure_drop"] for each in (up, down))
    )
    assert gradient[name] == approx(truth / (2e-3 * query[name]), rel=1e-3)


@pytest.mark.slow
def test_gmres_iterations_stay_flat_as_the_array_grows(pillars):
    counts = []
    for size in (4, 10):
        model = array.arrange(pillars, size)
        (query,) = queries(model, 1)
        solution = model.solve(query, solver="gmres")
        assert solution.outputs == approx(model.solve(query).outputs, rel=1e-7)
        counts.append(solution.iterations)
    assert 0 < counts[1] <= counts[0] + 4


def test_turned_copies_with_their_own_values_give_poiseuille_flow(pipes):
    # The channel runs along y; every other copy points the opposite way.
    copies = [
        dd.Copy("straight", (1, 0), rotation=np.pi / 2, outputs={"shear": "first"}),
        dd.Copy("straight", (0, 2), rotation=-np.pi / 2, outputs={"shear": "others"}),
        dd.Copy("straight", (0, 2), rotation=[[0, 1], [1, 0]], outputs={"shear": "others"}),
    ]
    speed = dd.Parameter("speed", 0, 2)
    model = pipes.arrange(
        copies,
        bcs={at(1, 0): dd.Velocity(lambda x: (0, speed * x[0] * (1 - x[0])))},
        default=dd.Pressure(5),
        outputs={
            "rate": dd.Flux(at(1, 2), out_of=lambda x: x[1] < 2),
            "inlet": dd.MeanPressure(at(1, 0)),
        },
        tol=1e-4,
    )
    solution = model.solve({"nu": 0.37, "speed": 1.3})
    shear = 0.37 * 1.3
    assert solution.outputs == approx(
        {"rate": 1.3 / 6, "inlet": 5 + 6 * shear, "first": shear, "others": 0}, abs=1e-7
    )
    exact = {
        "velocity": lambda x: (0 * x[0], 1.3 * x[0] * (1 - x[0])),
        "pressure": lambda x: 5 + 2 * shear * (3 - x[1]),
    }
    assert max(solution.errors(exact).values()) < 1e-7
    assert solution.probe([0.5, 1.5])["velocity"] == approx([0, 1.3 / 4], abs=1e-7)


@pytest.mark.parametrize("solver", ["auto", "direct", "gmres"])
def test_parallel_ducts_share_a_flow_rate_by_their_conductance(pipes, solver):
    copies = [
        dd.Copy("straight", (i, 2 * row), parameters={"nu": nu})
        for row, (length, nu) in enumerate([(1, 0.7), (2, "nu"), (2, 0.3)])
        for i in range(length)
    ]
    outputs = {
        "inlet": dd.MeanPressure(at(0, 0)),
        "short": dd.Flux(lambda x: at(0, 1)(x) & (x[1] < 1.5)),
    }
    inlet = {at(0, 0): dd.FlowRate(dd.Parameter("rate", 1, 3))}
    model = pipes.arrange(copies, bcs=inlet, default=dd.Pressure(0), outputs=outputs, tol=1e-4)
    solution = model.solve({"nu": 1.9, "rate": 2.2}, solver=solver)
    conductances = 1 / (12 * np.array([0.7, 2 * 1.9, 2 * 0.3]))
    pressure = 2.2 / conductances.sum()
    assert solution.outputs == approx({"inlet": pressure, "short": pressure * conductances[0]})
    middle = solution.probe([0.1, 2.5])["velocity"]
    assert middle == approx([1.5 * pressure * conductances[1], 0], abs=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("level", [0, 5e6])
def test_gravity_stays_in_the_frame_of_the_device(pipes, level):
    copies = [
        dd.Copy("straight", (0, 0), outputs={"shear": "first"}),
        dd.Copy("straight", (2, 1), rotation=np.pi),
    ]
    along, down = dd.Parameter("along", -1, 2), 9810
    model = pipes.arrange(
        copies,
        default=dd.Pressure(lambda x: level - down * x[1]),
        force=(along, -down),
        outputs={"rate": dd.Flux(at(0, 2))},
    )
    solution = model.solve({"nu": 0.37, "along": 1.3})
    assert solution.outputs == approx({"rate": 1.3 / 12 / 0.37, "first": 1.3 / 2}, rel=1e-5)
    assert solution.probe([1.5, 0.25])["pressure"] == approx(level - down / 4, abs=1e-4)
    assert abs(model.solve({"nu": 0.37, "along": 0}).fields["velocity"]).max() < 1e-6


@pytest.mark.filterwarnings("error::dolfinx_ddpgd.AccuracyWarning")
@pytest.mark.parametrize("level", [0, 5e6])
def test_a_flux_that_passes_through_zero_raises_no_false_alarm(pipes, level):
    model = pipes.arrange(
        [dd.Copy("straight", (i, 0)) for i in range(24)],
        default=dd.Pressure(lambda x: level - 9810 * x[1]),
        force=(dd.Parameter("along", -1, 2), -9810),
        outputs={"rate": dd.Flux(at(0, 24))},
    )
    for along in (0, 1.3):
        solution = model.solve({"nu": 0.37, "along": along}, estimate=True)
        assert solution.outputs["rate"] == approx(along / 12 / 0.37, abs=1e-7)
        assert solution.error_estimate["rate"] < model.info()["tol"]


def test_a_pressure_that_varies_with_height_has_one_term_for_each_parameter(pipes):
    drop = dd.Parameter("drop", 1, 2)
    model = pipes.arrange(
        [dd.Copy("straight", (0, 0))],
        default=dd.Pressure(lambda x: 5e6 + (1 - x[0]) * (drop + 1) / (2 + drop) - 9810 * x[1]),
        force=(0, -9810),
        outputs={"rate": dd.Flux(at(0, 1))},
    )
    # Each group costs every query some time.
    assert len(model._network.groups) <= 5
    rate = model.solve({"nu": 0.37, "drop": 1.3}).outputs["rate"]
    assert rate == approx(2.3 / 3.3 / 12 / 0.37, rel=1e-5)


def test_gmres_finds_a_small_flow_under_a_high_pressure(pillars):
    def rate(level, solver):
        bcs = {at(0, 0): dd.Pressure(level + 0.01), at(0, 3): dd.Pressure(level)}
        outputs = {"rate": dd.Flux(at(0, 3))}
        model = pillars.arrange(array.make_copies(3), bcs=bcs, default=dd.Slip(), outputs=outputs)
        return model.solve(queries(model, 1)[0], solver=solver).outputs["rate"]

    assert rate(5e6, "gmres") == approx(rate(0, "direct"), rel=1e-4)


def test_a_layout_that_cannot_meet_its_tolerance_says_so(pipes):
    copies = [dd.Copy("straight", (0, 0), parameters={"nu": 1}), dd.Copy("bend", (1, 0))]
    with pytest.warns(dd.AccuracyWarning, match="higher degree"):
        model = pipes.arrange(
            copies, bcs={at(0, 0): dd.Pressure(1)}, default=dd.Pressure(0), tol=1e-6
        )
    assert model.info()["validation_error"] > 1e-6


def test_components_in_3d():
    geometry = box(ticks(1, 2), ticks(1, 6), ticks(1, 6), cell_type="hexahedron")
    duct = dd.Component(
        dd.Stokes(geometry, viscosity=NU, default=dd.NoSlip()), faces=["left", "right"]
    )
    quarter_turn = [[1, 0, 0], [0, 0, -1], [0, 1, 0]]
    copies = [dd.Copy("duct", (0, 0, 0)), dd.Copy("duct", (1, 1, 0), rotation=quarter_turn)]
    ducts = dd.Components.build({"duct": duct}, progress=False)
    arrange = partial(ducts.arrange, copies, default=dd.Pressure(0), tol=0.04)
    model = arrange(bcs={at(0, 0): dd.Pressure(2)}, outputs={"rate": dd.Flux(at(0, 2))})
    assert model.solve({"nu": 2}).outputs["rate"] == approx(0.0351443 / 2, rel=2e-3)
    pumped = arrange(
        bcs={at(0, 2): dd.FlowRate(0.0351443)}, outputs={"inlet": dd.MeanPressure(at(0, 2))}
    )
    assert pumped.solve({"nu": 2}).outputs["inlet"] == approx(4, rel=2e-3)


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        (dd.Copy("straight", (1, 0.3)), {}, "no face in the same place"),
        (dd.Copy("straight", (0, 0)), {}, "overlaps"),
        (dd.Copy("strait", (1, 0)), {}, "Did you mean 'straight'"),
        (dd.Copy("straight", (1, 0, 0)), {}, "shift of 2 numbers"),
        (dd.Copy("straight", (1, 0), parameters={"mu": "a"}), {}, "Unknown parameter"),
        (dd.Copy("straight", (1, 0), parameters={"nu": 11}), {}, "out of range"),
        (dd.Copy("straight", (1, 0)), {"default": None}, "no condition"),
        (dd.Copy("straight", (1, 0)), {"default": dd.NoSlip()}, "no outlet"),
        (dd.Copy("straight", (1, 0)), {"bcs": {at(0, 7): dd.NoSlip()}}, "no whole outer face"),
        (dd.Copy("straight", (1, 0)), {"outputs": {"q": dd.Flux(at(0, 1))}}, "out_of"),
    ],
)
def test_bad_layouts_are_refused(pipes, second, options, message):
    with pytest.raises(dd.InputError, match=message):
        pipes.arrange(
            [dd.Copy("straight", (0, 0)), second], **{"default": dd.Pressure(0), **options}
        )


def test_a_checkpoint_spares_the_training_and_serves_only_its_own_component(tmp_path, monkeypatch):
    def trained(height):
        zone = dd.Parameter("zone", 1, 10)
        geometry = box(ticks(1, 6), ticks(height, 6))
        flow = dd.Stokes(geometry, viscosity=lambda x: 1 + zone * x[1], default=dd.NoSlip())
        pieces = {"pipe": dd.Component(flow, faces=("left", "right"))}
        dd.Components.build(pieces, progress=False, checkpoint=tmp_path).save(tmp_path / "saved")
        return (tmp_path / "saved").read_bytes()

    first = trained(1)
    assert trained(2) != first
    monkeypatch.setattr("dolfinx_ddpgd.offline.local.choice.parametric_modes", None)
    assert trained(1) == first
