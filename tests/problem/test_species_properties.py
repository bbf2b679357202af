"""What must hold for a species in any device. A longer search: DEVICE_SEEDS=0:100 pytest -k ..."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
from carriers import species
from cases import at, box, channel, ticks, turn
from devices import SEEDS
from pytest import approx

import dolfinx_ddpgd as dd

pytestmark = pytest.mark.filterwarnings("error::dolfinx_ddpgd.AccuracyWarning")

OPENINGS = ("inlet", "outlet", "top", "bottom")


def solution_of(seed, length=1.0, speed=1.0, amount=1.0, level=0.0, parts=1, comm=MPI.COMM_SELF):
    """A bent channel under an osmotic membrane, perhaps over a bed. Its outputs have no units."""
    random = np.random.default_rng(seed)
    bend, grading, angle, diffusivity, share, osmotic = random.uniform(
        [0, 1, 0, 0.2, 0.3, 0.5], [0.2, 1.4, 6, 0.6, 1, 20]
    )
    has_bed, stress = seed % 2, 1e-3 * speed / length
    names = {"inlet": lambda x: at(0, 0)(x) & (x[1] >= 0)}
    names["outlet"] = lambda x: at(0, 2)(x) & (x[1] >= 0)

    def move(points):
        return (
            length * (points + np.outer(np.sin(points[:, 0] * np.pi / 2), [0, bend])) @ turn(angle)
        )

    geometry = box(
        2 * ticks(1, 8) ** grading,
        np.r_[[-0.4, -0.2] * has_bed, ticks(1, 5)],
        regions={"fluid": lambda x: x[1] > 0} | ({"bed": lambda x: x[1] < 0} if has_bed else {}),
        boundaries=names,
        move=move,
        seed=seed + parts,
    )
    bcs = {"inlet": dd.FlowRate(speed * length), "outlet": dd.Pressure(level + 30 * stress)}
    bcs["top"] = dd.Membrane(3e-3 * speed / stress, level + stress, osmotic * stress / amount)
    physics = [channel(geometry.region("fluid"), 1e-3, bcs=bcs, parts=parts)]
    if has_bed:
        drain = {"bcs": {"bottom": dd.Pressure(level + stress)}, "default": dd.NoFlow()}
        bed = {"viscosity": 1e-3, "permeability": 1e-3 * length**2, "fluid_layers": "sharp"}
        physics.append(dd.Darcy(geometry.region("bed"), **bed, **drain))
    bcs = {"left": None, "right": None, "inlet": dd.Concentration(2 * amount)}
    bcs |= {"outlet": dd.Outflow(), "top": dd.Rejection(share)}
    bcs["bottom"] = dd.Outflow() if has_bed else dd.Uptake(0.2 * speed)
    physics.append(species(geometry, diffusivity * speed * length, bcs))
    outputs = {name: dd.SpeciesFlux(name) / (amount * speed * length) for name in OPENINGS}
    outputs["wall"] = dd.MeanConcentration("top") / amount
    outputs["permeate"] = dd.Flux("top") / (speed * length)
    return dd.Problem(physics, outputs=outputs, comm=comm).solve({})


@pytest.mark.parametrize("seed", SEEDS[:: 4 if len(SEEDS) < 9 else 1])
def test_it_balances_and_depends_on_no_unit_level_or_numbering(seed):
    seed += seed // 4
    plain = solution_of(seed).outputs
    assert sum(plain[name] for name in OPENINGS) == approx(0, abs=1e-9 * -plain["inlet"])
    in_the_plant = solution_of(seed, 1e-4, 2e-3, 6e-9, level=5e6, parts=3).outputs
    assert in_the_plant == approx(plain, rel=1e-6)


@pytest.mark.parallel
def test_it_does_not_depend_on_the_ranks():
    shared = solution_of(1, parts=3, comm=MPI.COMM_WORLD)
    assert shared.outputs == approx(solution_of(1).outputs, rel=1e-8)


@pytest.mark.parametrize("seed", SEEDS[:: 8 if len(SEEDS) < 9 else 1])
def test_without_osmosis_it_is_linear_in_its_data(seed):
    geometry = box(ticks(2, 8), ticks(1, 4))
    first, second = np.random.default_rng(seed).uniform(0.5, 3, (2, 2))

    def field(given, source):
        bcs = {"left": dd.Concentration(given), "top": dd.Uptake(0.3)}
        dye = species(geometry, 0.3, bcs, source=source)
        flow = channel(geometry, drop=20.0)
        return dd.Problem([flow, dye], comm=MPI.COMM_SELF).solve({}).fields["concentration"]

    with warnings.catch_warnings():  # these data may have any sign
        warnings.filterwarnings("ignore", ".*takes more than arrives")
        combined = field(*(first - 3 * second))
    assert combined == approx(field(*first) - 3 * field(*second), rel=1e-10)
