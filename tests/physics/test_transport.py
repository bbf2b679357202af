"""A species in full order, against closed forms and known values."""

import numpy as np
import pytest
import ufl
from carriers import decaying, plug, poiseuille, polarisation, rows, solved, species
from cases import at, box, channel, filter_geometry, ticks, turn
from pytest import approx
from scipy.optimize import brentq
from scipy.special import erf

import dolfinx_ddpgd as dd

pytestmark = pytest.mark.filterwarnings("error::dolfinx_ddpgd.AccuracyWarning")

LEAVING = {"mean": dd.MeanConcentration("right"), "flux": dd.SpeciesFlux("right")}


@pytest.mark.parametrize(("is_tube", "sherwood"), [(False, 7.5407009), (True, 3.6567935)])
def test_graetz(is_tube, sherwood):
    """Far from the inlet, the mean falls as exp(−4 Sh xD/(U Dh²)). The values are computed ones."""
    along = 1e3 * np.r_[ticks(1, 12) ** 3, 1 + ticks(1.5, 15)[1:]]
    sections = {"a": at(0, 1e3), "b": at(0, 2e3)}
    geometry = box(along, 1 - ticks(1, 10)[::-1] ** 2, boundaries=sections)
    geometry, area, diameter = (geometry.revolved(), np.pi, 2) if is_tube else (geometry, 1, 4)
    # The sections are xD/(U Dh²) = 0.1 apart, too far for diffusion along the flow to matter.
    speed, diffusivity = 1.0, 1e-4 * diameter**2
    bcs = {"left": dd.FlowRate(speed * area), "right": dd.Pressure(0), "bottom": dd.Slip()}
    dye = species(geometry, diffusivity, {"top": dd.Concentration(0.0)})
    means = {name: dd.MeanConcentration(name) for name in "ab"}
    found = solved(channel(geometry, bcs=bcs), dye, **means).outputs
    assert np.log(found["a"] / found["b"]) / 0.4 == approx(sherwood, rel=1e-3)


def test_leveque():
    """The local Sh = 1.232551 x*^(−1/3), here averaged from x* = 0.5e-4 to 1e-4."""
    along = np.r_[0.5 * ticks(1, 12) ** 3, 0.5 + ticks(0.7, 7)[1:]]
    patch = {"patch": lambda x: at(1, 0)(x) & (abs(x[0] - 0.75) < 0.251)}
    geometry, diffusivity = box(along, ticks(1, 20) ** 3, boundaries=patch), 4e-4
    dye = species(geometry, diffusivity, {"bottom": dd.Concentration(0.0)})
    found = solved(poiseuille(geometry), dye, taken=dd.SpeciesFlux("patch")).outputs["taken"]
    mean = 1.232551 * 1e-4 ** (-1 / 3) * 1.5 * (1 - 0.5 ** (2 / 3)) / 0.5
    assert found / 0.5 * 2 / diffusivity == approx(mean, rel=0.02)


@pytest.mark.parametrize("share", [0.0, 0.6, 1.0])
def test_film_theory(share):
    geometry = rows(32)
    salt = species(geometry, 0.5, {"right": dd.Rejection(share)})
    found = solved(plug(geometry), salt, **LEAVING).outputs
    wall = polarisation(2, share)
    assert found == approx({"mean": wall, "flux": (1 - share) * wall}, rel=1e-5)


@pytest.mark.parametrize(("bar", "permeance"), [(55, 3e-12), (70, 1e-10), (20, 3e-12)])
def test_the_salt_at_a_membrane_holds_back_its_permeate(bar, permeance):
    """Seawater behind a film of 0.1 mm. At 20 bar, osmosis draws the water backwards."""
    film, diffusivity, share, osmotic = 1e-4, 1.5e-9, 0.995, 4.9e3
    geometry = box(film * ticks(1, 32), film * ticks(1, 2))
    bcs = {"left": dd.Pressure(bar * 1e5), "right": dd.Membrane(permeance, 1e5, osmotic)}
    bcs_of_salt = {"left": dd.Concentration(600.0), "right": dd.Rejection(share)}
    physics = channel(geometry, 1e-3, bcs=bcs, default=dd.Slip())
    salt = species(geometry, diffusivity, bcs_of_salt)
    found = solved(physics, salt, speed=dd.Flux("right") / film, **LEAVING).outputs

    def wall(speed):
        return 600 * polarisation(speed * film / diffusivity, share)

    def excess(speed):
        return speed - permeance * ((bar - 1) * 1e5 - osmotic * share * wall(speed))

    speed = brentq(excess, -1e-4, 1e-4, xtol=1e-18)
    passed = (1 - share) * wall(speed) * speed * film
    assert found == approx({"speed": speed, "mean": wall(speed), "flux": passed}, rel=1e-5, abs=0)


def test_a_very_permeable_membrane_in_cross_flow_reaches_the_osmotic_limit():
    """Its law holds in the mean, but for the nodes at its ends, which are at rest."""
    geometry = box(5e-3 * ticks(1, 12) ** 2, 5e-4 * (1 - ticks(1, 12)[::-1] ** 3))
    bcs = {
        "left": dd.FlowRate(1e-5),
        "right": dd.Pressure(70e5),
        "top": dd.Membrane(1e-10, 0, 4.9e3),
    }
    salt = species(geometry, 1.5e-9, {"left": dd.Concentration(600.0), "top": dd.Rejection(0.995)})
    solution = solved(channel(geometry, 1e-3, bcs=bcs), salt, speed=dd.Flux("top") / 5e-3)
    wall = solution.probe(np.c_[5e-3 * (ticks(1, 999)[1:] - 0.5 / 999), np.full(999, 5e-4)])
    drive = 70e5 - solution.outputs["speed"] / 1e-10
    assert wall["concentration"].mean() == approx(drive / (0.995 * 4.9e3), rel=1e-2)
    assert drive > 0.95 * 70e5


@pytest.mark.parametrize(("diffusivity", "order"), [(0.5, 3), (1e-5, 2.5)])
def test_the_error_falls_at_the_rate_of_quadratic_elements(diffusivity, order):
    """On skewed cells. Where the flow dominates, theory grants half an order less."""

    def skewed(points):
        return points + 0.05 * np.sin(np.pi * points).prod(axis=1, keepdims=True)

    errors, exact = [], {"concentration": lambda x: decaying(x[0], 1, diffusivity, 2)}
    for cells in (4, 8):
        geometry = box(ticks(1, cells), ticks(1, cells), move=skewed)
        solution = solved(plug(geometry), species(geometry, diffusivity, decay=2.0))
        errors.append(solution.errors(exact)["concentration"])
    assert np.log2(errors[0] / errors[1]) > order - 0.1
    assert errors[1] < 2e-4


@pytest.mark.parametrize("peclet", [0.1, 10, 1e5])
def test_decay_in_plug_flow(peclet):
    geometry = rows(32)
    solution = solved(plug(geometry), species(geometry, 1 / peclet, decay=2.0), **LEAVING)
    exact = decaying(solution.points("concentration")[:, 0], 1, 1 / peclet, 2)
    assert solution.fields["concentration"] == approx(exact, abs=1e-4)
    assert solution.outputs == approx(dict.fromkeys(LEAVING, exact.min()), rel=2e-4)


def test_a_source_in_clean_fluid_and_an_uptake():
    """With no flux at the inlet, c − D c′ = f x; the end takes up all that is made."""
    geometry, ends = rows(16), {"left": dd.NoFlux(), "right": dd.Uptake(4.0)}
    solution = solved(plug(geometry), species(geometry, 0.5, ends, source=3.0), **LEAVING)
    x = solution.points("concentration")[:, 0]
    exact = 3 * (x + 0.5) + (3 / 4 - 4.5) * np.exp(2 * (x - 1))
    assert solution.fields["concentration"] == approx(exact, abs=1e-4)
    assert solution.outputs == approx({"mean": 3 / 4, "flux": 3}, rel=1e-10)


def test_two_species_share_a_flow_and_each_has_its_osmotic_pressure():
    geometry = rows(32)
    membrane = dd.Membrane(0.5, osmotic={"salt": 1.0, "sugar": 0.25})
    flow = plug(geometry, bcs={"left": dd.Pressure(6.0), "right": membrane})
    salt = species(geometry, 2.0, {"right": dd.Rejection(0.9)}, name="salt")
    sugar = species(geometry, 0.5, {"right": dd.Rejection(1.0)}, name="sugar")
    walls = {f"{name} there": dd.MeanConcentration("right", name) for name in ("salt", "sugar")}
    solution = solved(flow, salt, sugar, speed=dd.Flux("right"), **walls)
    speed = brentq(
        lambda u: u - 0.5 * (6 - 0.9 * polarisation(u / 2, 0.9) - 0.25 * np.exp(2 * u)), 0, 3
    )
    exact = {"salt there": polarisation(speed / 2, 0.9), "sugar there": np.exp(2 * speed)}
    assert solution.outputs == approx(exact | {"speed": speed}, rel=1e-5)
    assert solution.fields["sugar"].max() == approx(np.exp(2 * speed), rel=1e-5)


def darcy(geometry):
    bcs = {"left": dd.FlowRate(1.0), "right": dd.Pressure(0)}
    return dd.Darcy(geometry, viscosity=1.0, permeability=1e-3, bcs=bcs, default=dd.NoFlow())


def test_darcy_flow_carries_it():
    geometry = rows(32)
    found = solved(darcy(geometry), species(geometry, 0.1, decay=2.0), **LEAVING).outputs
    assert found == approx(dict.fromkeys(LEAVING, decaying(1, 1, 0.1, 2)), rel=1e-4)


def test_a_flow_with_inertia_carries_it():
    """In the asymptotic suction layer, u solves the equation of a species with D = ν/ρ."""
    geometry, profile = box(ticks(1, 3), ticks(1, 16)), lambda x: 1 - ufl.exp(-4 * x[1])
    walls = dd.Velocity(lambda x: (profile(x), -1.0))
    flow = dd.NavierStokes(geometry, viscosity=0.25, density=1.0, default=walls)
    dye = dd.Transport(geometry, diffusivity=0.25, default=dd.Concentration(profile))
    found = solved(flow, dye, mean=dd.MeanConcentration("right")).probe([[0.5, 0.25]])
    assert found["concentration"][0] == approx(1 - np.exp(-1), rel=1e-4)


def test_a_shallow_chip_has_the_flux_of_its_whole_depth():
    geometry = rows(32)
    flow, dye = plug(geometry, 0.6, depth=0.3), species(geometry, 0.1, decay=2.0)
    mean = decaying(1, 2, 0.1, 2)
    assert solved(flow, dye, **LEAVING).outputs == approx({"mean": mean, "flux": 0.6 * mean}, 1e-4)


def test_a_cross_wise_mode_fades_in_3d():
    """In plug flow, cos πy cos πz fades as if it decayed at the rate 2π²D."""
    geometry = box(ticks(1, 4), ticks(1, 4), ticks(1, 4), cell_type="tetrahedron")
    inlet = dd.Concentration(lambda x: 2 + ufl.cos(np.pi * x[1]) * ufl.cos(np.pi * x[2]))
    dye = species(geometry, 0.05, {"left": inlet})
    found = solved(plug(geometry), dye, mixing=dd.Mixing("right"), **LEAVING).outputs
    mixing = 1 - decaying(1, 1, 0.05, 0.1 * np.pi**2)
    assert found == approx({"mixing": mixing, "mean": 2, "flux": 2}, rel=5e-3)


def test_a_front_at_peclet_1e5_spreads_by_diffusion_alone():
    """A layer erf(y/√(4D(x + x₀))) on a mesh that resolves it, where a cell's Pe is 5,000."""
    across = 0.5 + 0.5 * np.sinh(5 * (ticks(2, 40) - 1)) / np.sinh(5)
    geometry, width = box(ticks(1, 20), across), np.sqrt(4e-5)
    inlet = dd.Concentration(lambda x: ufl.erf((x[1] - 0.5) / width))
    solution = solved(plug(geometry), species(geometry, 1e-5, {"left": inlet}))
    x, y = solution.points("concentration").T
    exact = erf((y - 0.5) / (width * np.sqrt(1 + x)))
    assert solution.fields["concentration"] == approx(exact, abs=2e-3)


@pytest.mark.parametrize("diffusivity", [2.0, 1e-3])
def test_two_feeds_side_by_side_mix_as_their_series_says(diffusivity):
    """The gradient is singular where they meet. That is no fault of the mesh, so nothing warns."""
    halves = {
        name: lambda x, sign=sign: at(0, 0)(x) & (sign * (x[1] - 0.5) > -1e-9)
        for name, sign in (("low", -1), ("high", 1))
    }
    geometry = box(ticks(0.5, 12) ** 2, 0.5 + 0.5 * (ticks(2, 40) - 1) ** 3, boundaries=halves)
    feeds = {"left": None, "low": dd.Concentration(1.0), "high": dd.Concentration(0.0)}
    dye = species(geometry, diffusivity, feeds)
    waves = np.pi * np.arange(1, 400, 2)
    left = decaying(0.25, 1, diffusivity, diffusivity * waves**2, 0.25)
    mixing = 1 - np.sqrt(8 * np.sum((left / waves) ** 2))
    found = solved(plug(geometry), dye, mixing=dd.Mixing("right")).outputs
    assert found["mixing"] == approx(mixing, rel=2e-3)


def test_mixing_counts_clean_fluid_as_clean():
    """Where diffusion is strong, it must not pass for a feed that is already mixed."""
    halves = {"low": lambda x: at(0, 0)(x) & (x[1] < 0.501)}
    geometry = box(ticks(0.5, 8), ticks(1, 16), boundaries=halves)
    dye = species(geometry, 0.3, {"left": None, "low": dd.Concentration(1.0)})
    solution = solved(plug(geometry), dye, mixing=dd.Mixing("right"))
    middles = np.c_[np.full(400, 0.5), (np.arange(400) + 0.5) / 400]
    spread = solution.probe(middles)["concentration"].std()
    assert solution.outputs["mixing"] == approx(1 - spread / 0.5, rel=1e-5)


def over_a_bed(permeability=5e-3, move=None, **coupling):
    geometry = filter_geometry(move=move)
    bcs = {"inlet": dd.FlowRate(1.0), "outlet": dd.Pressure(0)}
    bed = dd.Darcy(
        geometry.region("bed"),
        viscosity=1.0,
        permeability=permeability,
        bcs={"bottom": dd.Pressure(0)},
        default=dd.NoFlow(),
        **coupling,
    )
    return geometry, channel(geometry.region("fluid"), bcs=bcs), bed


def through_a_filter(geometry, inlet, diffusivity, **options):
    bcs = {"left": None, "right": None, "inlet": dd.Concentration(inlet)}
    return species(geometry, diffusivity, bcs | {("outlet", "bottom"): dd.Outflow()}, **options)


@pytest.mark.parametrize("coupling", [{}, {"fluid_layers": "sharp"}])
def test_it_balances_across_a_stokes_darcy_interface(coupling):
    geometry, *flows = over_a_bed(**coupling)
    dye = through_a_filter(geometry, 1.0, 0.2, source=0.7)
    fluxes = {name: dd.SpeciesFlux(name) for name in ("inlet", "outlet", "bottom", "interface")}
    found = solved(*flows, dye, **fluxes).outputs
    assert abs(found["interface"]) > 0.1
    assert found["inlet"] + found["outlet"] + found["interface"] == approx(0.7 * 2, rel=1e-9)
    assert found["bottom"] - found["interface"] == approx(0.7 * 1, rel=1e-9)


@pytest.mark.parametrize("coupling", [{}, {"fluid_layers": "sharp"}])
def test_a_uniform_concentration_stays_uniform(coupling):
    geometry, *flows = over_a_bed(**coupling)
    outputs = {"salt": dd.SpeciesFlux("bottom"), "water": dd.Flux("bottom")}
    solution = solved(*flows, through_a_filter(geometry, 600.0, 1e-5), **outputs)
    assert solution.fields["concentration"] == approx(600, rel=1e-9)
    assert solution.outputs["salt"] == approx(600 * solution.outputs["water"], rel=1e-9)


def test_the_mean_on_a_porous_surface_is_weighted_by_the_permeate_however_the_device_lies():
    def mean(angle):
        def bent(points):
            return (points + np.outer(np.sin(points[:, 0] * np.pi / 2), [0, 0.3])) @ turn(angle)

        geometry, *flows = over_a_bed(1e-7, bent, slip=1.0)
        dye = through_a_filter(geometry, 1.0, 0.2, decay=2.0)
        return solved(*flows, dye, mean=dd.MeanConcentration("interface")).outputs["mean"]

    assert mean(np.pi) == approx(mean(0), rel=1e-8)


@pytest.mark.parametrize("wall", [None, dd.NormalVelocity(0.0)])
def test_no_fluid_crosses_a_curved_wall_that_it_slides_along(wall):
    """A turning ring on uneven, flat faces. At its inner wall, c = 1/(1 + (k/D) ln 2)."""

    def bent(points):
        return points[:, :1] * np.c_[np.cos(points[:, 1]), np.sin(points[:, 1])]

    geometry = box(1 + ticks(1, 6), ticks(1, 8) ** 1.5, move=bent)
    turning = dd.Velocity(lambda x: (-x[1], x[0]))
    bcs = {"left": wall or turning, "top": dd.Pressure(0)}
    given = dd.Concentration(lambda x: (1 + ufl.ln(ufl.dot(x, x)) / 2) / (1 + np.log(2)))
    ends = {"left": dd.Uptake(1e-3), "right": given, "bottom": given, "top": dd.Outflow()}
    physics = channel(geometry, bcs=bcs, default=turning), species(geometry, 1e-3, ends)
    found = solved(*physics, wall=dd.MeanConcentration("left")).outputs
    assert found["wall"] == approx(1 / (1 + np.log(2)), rel=5e-3)


def test_it_balances_in_a_region_that_ends_within_the_flow():
    """A discrete flow does not keep its mass up to a cut, least of all behind a flat inlet."""
    names = {"cut": at(0, 0.5)}
    geometry = box(
        ticks(1, 4), ticks(1, 4), regions={"half": lambda x: x[0] < 0.5}, boundaries=names
    )
    bcs = {"left": dd.Velocity((1.0, 0.5)), "right": dd.Pressure(0)}
    dye = species(geometry.region("half"), 0.5, {"right": None, "cut": dd.Outflow()}, source=2.0)
    fluxes = {name: dd.SpeciesFlux(name) for name in ("left", "cut")}
    found = solved(channel(geometry, bcs=bcs), dye, **fluxes).outputs
    assert found["left"] + found["cut"] == approx(2 * 0.5, rel=1e-10)
