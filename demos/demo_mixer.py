"""A Y-mixer: how well two streams blend, for any split, Péclet number and size of a post.

Dyed and clear water meet in a channel 0.1 mm wide, and pass a post that squeezes them. The front
between them moves with the split, so the concentration's field is harder to tabulate than the
outputs are. The build says so if it misses the tolerance.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from matplotlib.figure import Figure

import dolfinx_ddpgd as dd

WIDTH, SPEED = 1e-4, 1e-2
LENGTH, POST, RADIUS = 6, (2, 0.1), 0.2  # in widths


def write_mesh(path, size=0.042):
    """Curved triangles, finer where the streams meet. gmsh works in widths of the channel."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    shapes = gmsh.model.occ
    half = [(-0.7, 0), (-1.6, 0.9), (-1.25, 1.25), (-0.5, 0.5), (LENGTH, 0.5)]
    corners = [*half, *[(x, -y) for x, y in half[:0:-1]]]
    points = [shapes.addPoint(x, y, 0, size) for x, y in corners]
    lines = [shapes.addLine(*pair) for pair in zip(points, np.roll(points, -1), strict=True)]
    post = shapes.addCircle(*POST, 0, RADIUS)
    fluid = shapes.addPlaneSurface([shapes.addCurveLoop(lines), shapes.addCurveLoop([post])])
    shapes.synchronize()
    gmsh.model.mesh.setSize(gmsh.model.getEntities(0), 1.15 * size)
    gmsh.model.mesh.setSize([(0, points[0])], 0.15 * size)
    gmsh.model.mesh.setSize(gmsh.model.getBoundary([(1, post)], combined=False), 0.5 * size)
    for name, curve in {
        "dye": lines[1],
        "water": lines[7],
        "outlet": lines[4],
        "post": post,
    }.items():
        gmsh.model.addPhysicalGroup(1, [curve], name=name)
    gmsh.model.addPhysicalGroup(2, [fluid], name="fluid")
    gmsh.option.setNumber("Mesh.ScalingFactor", WIDTH)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    path.parent.mkdir(parents=True, exist_ok=True)
    gmsh.write(str(path))
    gmsh.finalize()


def make_problem(path, comm=None):
    split = dd.Parameter("split", 0.2, 0.8)
    peclet = dd.Parameter("peclet", 10, 1000, scale="log")
    radius = dd.Parameter("radius", 0.15 * WIDTH, 0.25 * WIDTH)
    centre = WIDTH * ufl.as_vector(POST)
    moves = {"post": lambda x: centre + radius / (RADIUS * WIDTH) * (x - centre)}
    geometry, rate = dd.read_mesh(path, comm=comm).morph(moves), SPEED * WIDTH

    inlets = {"dye": dd.FlowRate(split * rate), "water": dd.FlowRate((1 - split) * rate)}
    flow = dd.Stokes(
        geometry, viscosity=1e-3, bcs=inlets | {"outlet": dd.Pressure(0)}, default=dd.NoSlip()
    )
    bcs = {"dye": dd.Concentration(1), "water": dd.Concentration(0), "outlet": dd.Outflow()}
    dye = dd.Transport(geometry, diffusivity=rate / peclet, bcs=bcs, default=dd.NoFlux())
    outputs = {
        "mixing": dd.Mixing("outlet"),
        "mean": dd.MeanConcentration("outlet"),
        "drop": dd.PressureDrop("dye", "outlet"),
    }
    return dd.Problem([flow, dye], outputs=outputs, comm=comm)


def draw_mixing(model, path):
    figure, numbers = Figure(figsize=(5, 3.4), layout="constrained"), np.geomspace(10, 1000, 100)
    axes = figure.add_subplot(xscale="log", xlabel="Péclet number", ylabel="mixing at the outlet")
    for split in (0.2, 0.5, 0.8):
        columns = {"peclet": numbers, "split": np.full(100, split), "radius": np.full(100, 2e-5)}
        axes.plot(numbers, model.sweep(columns)["mixing"], label=f"{split:.0%} dye")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=150)


def main(out, size, tol):
    if MPI.COMM_WORLD.rank == 0:
        write_mesh(out / "mixer.msh", size)
    model = make_problem(out / "mixer.msh").build(tol=tol)
    model.save(out / "model.h5")
    if MPI.COMM_WORLD.rank == 0:
        solution = model.solve({"split": 0.35, "peclet": 300, "radius": 2.3e-5})
        print(model, solution, sep="\n\n")
        dd.plot(solution, out / "flow.png", field="concentration")
        draw_mixing(model, out / "mixing.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("build/mixer"))
    parser.add_argument("--size", type=float, default=0.042, help="of the cells, in widths")
    parser.add_argument("--tol", type=float, default=1e-3)
    arguments = parser.parse_args()
    main(arguments.out, arguments.size, arguments.tol)
