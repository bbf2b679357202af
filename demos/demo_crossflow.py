"""Cross-flow filtration: a channel over a membrane whose mobility spans eight decades.

This is the third case of Discacciati, Evans and Giacomini (arXiv:2507.06861), in dimensionless
form. Stokes flow with ν = 0.002 fills the channel [0, 3] × [0.5, 1.5]. It enters at x = 0 with

    u = (−4y² + 8y − 3) (cos α, sin α),    α in [−π/2, π/2],

and leaves through x = 3, y > 1.25, or through the membrane [0.75, 2.125] × [0, 0.5], where

    u = −m ∇p,    m = K/ν in [2e-6, 2e2],    p = 0 on y = 0.

The fluid reaches one row of cells, a quarter of h = 1/64, into the membrane.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl

import dolfinx_ddpgd as dd

NU = 0.002


def make_geometry(cells=64):
    """Squares of side 1/cells, with the rows beside y = 0.5 split in four and the next in two."""
    h = 1 / cells
    near = h * np.r_[np.arange(0, 2, 0.25), np.arange(2, 4, 0.5)]
    xs = np.arange(3 * cells + 1) * h
    ys = np.unique(np.r_[np.arange(1.5 * cells + 1) * h, 0.5 + near, 0.5 - near])
    points = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)
    first = np.arange(len(points)).reshape(len(ys), -1)[:-1, :-1].reshape(-1, 1)
    quads = first + np.array([0, 1, len(xs), len(xs) + 1])
    x, y = points[quads].mean(axis=1).T
    return dd.Geometry.from_arrays(
        points,
        quads[(y > 0.5) | ((x > 0.75) & (x < 2.125))],
        "quadrilateral",
        regions={"channel": lambda x: x[1] > 0.5 - h / 4, "membrane": lambda x: x[1] < 0.5},
        boundaries={
            "inlet": lambda x: x[0] == 0,
            "outlet": lambda x: (x[0] == 3) & (x[1] >= 1.25),
            "drain": lambda x: x[1] == 0,
        },
    )


def make_problem(cells=64, paper=False, comm=None):
    geometry = make_geometry(cells)
    angle = dd.Parameter("angle", -np.pi / 2, np.pi / 2)
    mobility = dd.Parameter("mobility", 2e-6, 2e2, scale="log")
    elements = dd.EqualOrder(size=1 / cells) if paper else 2

    def inflow(x):
        return (-4 * x[1] ** 2 + 8 * x[1] - 3) * ufl.as_vector([ufl.cos(angle), ufl.sin(angle)])

    channel = dd.Stokes(
        geometry.region("channel"),
        viscosity=NU,
        bcs={"inlet": dd.Velocity(inflow), "outlet": dd.Traction(0)},
        default=dd.NoSlip(),
        elements=elements,
    )
    membrane = dd.Darcy(
        geometry.region("membrane"),
        viscosity=NU,
        permeability=NU * mobility,
        bcs={"drain": dd.Pressure(0)},
        default=dd.NoFlow(),
        elements=elements,
    )
    outputs = {
        "inflow": -dd.Flux("inlet"),
        "outlet": dd.Flux("outlet"),
        "permeate": dd.Flux("drain"),
        "inlet_pressure": dd.MeanPressure("inlet"),
    }
    return dd.Problem([channel, membrane], outputs=outputs, comm=comm)


def draw_permeate(model, path):
    from matplotlib.figure import Figure

    mobility = np.geomspace(2e-6, 2e2, 200)
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for degrees in (0, -45, 75):
        table = model.sweep({"angle": np.radians(degrees), "mobility": mobility})
        axes.loglog(mobility, table["permeate"], label=f"inflow at {degrees}°")
    axes.set(xlabel="mobility K/ν", ylabel="permeate")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=150)


def main(out):
    model = make_problem().build()
    model.save(out / "model.h5")
    paper = make_problem(paper=True).build(traces="nodal")
    paper.save(out / "paper.h5")
    if MPI.COMM_WORLD.rank > 0:
        return

    print(f"\n{'angle':>7}{'mobility':>10}{'':18}" + "".join(f"{n:>16}" for n in model.outputs))
    for number, (angle, mobility) in enumerate([(0, 20), (-np.pi / 4, 20), (0, 2e-5)], 1):
        query = {"angle": angle, "mobility": mobility}
        for name, each in (("defaults", model), ("paper's settings", paper)):
            outputs = "".join(f"{value:16.6g}" for value in each.solve(query).outputs.values())
            print(f"{angle:7.3f}{mobility:10g}  {name:16}{outputs}")
        title = f"angle {np.degrees(angle):.0f}°, mobility {mobility:g}"
        dd.plot(model.solve(query), out / f"flow_{number}.png", title=title)
    draw_permeate(model, out / "permeate.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("build/crossflow"))
    main(parser.parse_args().out)
