"""Inertia: a feed channel with a spacer, over a porous wall.

Water flows through a channel 1 mm high, past one filament of a spacer. The Reynolds number, on the
channel's height and the mean speed, runs from 1 to 100. The filament's radius and the wall's
permeability vary too. The wake is what Stokes flow misses: it has no eddy, and too low a drop.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from matplotlib.figure import Figure

import dolfinx_ddpgd as dd

MM = 1e-3
LENGTH, HEIGHT, WALL = 6 * MM, 1 * MM, 0.2 * MM
CENTRE, MESHED = (1.5 * MM, 0.45 * MM), 0.15 * MM
VISCOSITY, DENSITY = 1e-3, 1000
PRESSURE = 1e3  # Pa, of the outlet over the permeate


def write_mesh(path, size=0.04):
    """Curved triangles, twice as fine on the spacer. gmsh works in millimetres."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    shapes = gmsh.model.occ
    length, height, wall, x, y, r = np.array([LENGTH, HEIGHT, WALL, *CENTRE, MESHED]) / MM
    channel = [(2, shapes.addRectangle(0, 0, 0, length, height))]
    fluid, _ = shapes.cut(channel, [(2, shapes.addDisk(x, y, 0, r, r))])
    shapes.fragment(fluid, [(2, shapes.addRectangle(0, -wall, 0, length, wall))])
    shapes.synchronize()

    def inside(dim, x0, y0, x1, y1):
        box = (x0 - 1e-3, y0 - 1e-3, -1, x1 + 1e-3, y1 + 1e-3, 1)
        return gmsh.model.getEntitiesInBoundingBox(*box, dim=dim)

    groups = {
        "feed": (2, 0, 0, length, height),
        "wall": (2, 0, -wall, length, 0),
        "inlet": (1, 0, 0, 0, height),
        "outlet": (1, length, 0, length, height),
        "drain": (1, 0, -wall, length, -wall),
        "spacer": (1, x - r, y - r, x + r, y + r),
    }
    for name, (dim, *box) in groups.items():
        gmsh.model.addPhysicalGroup(dim, [tag for _, tag in inside(dim, *box)], name=name)
    gmsh.model.mesh.setSize(gmsh.model.getEntities(0), size)
    gmsh.model.mesh.setSize(inside(0, *groups["spacer"][1:]), size / 2)
    gmsh.option.setNumber("Mesh.ScalingFactor", MM)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    path.parent.mkdir(parents=True, exist_ok=True)
    gmsh.write(str(path))
    gmsh.finalize()


def make_problem(path, comm=None):
    rate = dd.Parameter("rate", VISCOSITY / DENSITY, 100 * VISCOSITY / DENSITY)
    radius = dd.Parameter("radius", 0.12 * MM, 0.18 * MM)
    permeability = dd.Parameter("permeability", 1e-16, 1e-14, scale="log")

    centre = ufl.as_vector(CENTRE)
    moves = {"spacer": lambda x: centre + radius / MESHED * (x - centre)}
    geometry = dd.read_mesh(path, comm=comm).morph(moves)
    feed = dd.NavierStokes(
        geometry.region("feed"),
        viscosity=VISCOSITY,
        density=DENSITY,
        bcs={"inlet": dd.FlowRate(rate), "outlet": dd.Pressure(PRESSURE)},
        default=dd.NoSlip(),
    )
    wall = dd.Darcy(
        geometry.region("wall"),
        viscosity=VISCOSITY,
        permeability=permeability,
        bcs={"drain": dd.Pressure(0)},
        default=dd.NoFlow(),
    )
    outputs = {
        "drop": dd.PressureDrop("inlet", "outlet"),
        "drag": dd.Force("spacer", (1, 0)),
        "permeate": dd.Flux("drain"),
    }
    return dd.Problem([feed, wall], outputs=outputs, comm=comm)


def plot_friction(model, path):
    """The drop over that of an empty channel. Without inertia each line would be level."""
    figure, reynolds = Figure(figsize=(6, 4), layout="constrained"), np.linspace(1, 100, 200)
    axes, rates = figure.subplots(), reynolds * VISCOSITY / DENSITY
    for radius in np.array([0.18, 0.15, 0.12]) * MM:
        drops = model.sweep({"rate": rates, "radius": radius, "permeability": 1e-15})["drop"]
        empty = 12 * VISCOSITY * rates * LENGTH / HEIGHT**3
        axes.plot(reynolds, drops / empty, label=f"radius {radius / MM:g} mm")
    axes.set(xlabel="Reynolds number", ylabel="Pressure drop over that with no spacer")
    axes.legend()
    figure.savefig(path, dpi=150)


def main(out, size, tol):
    is_root = MPI.COMM_WORLD.rank == 0
    if is_root:
        write_mesh(out / "spacer.msh", size)
    problem = make_problem(out / "spacer.msh")
    model = problem.build(tol=tol)
    model.save(out / "model.h5")
    query = {"rate": 9e-5, "radius": 0.17 * MM, "permeability": 3e-15}
    truth = problem.solve(query)
    if not is_root:
        return
    solution = model.solve(query)
    for name, value in truth.outputs.items():
        print(f"{name}: {solution.outputs[name]:.6g} by the model, {value:.6g} at full order")
    dd.plot(solution, out / "flow.png")
    plot_friction(model, out / "friction.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("build/spacer"))
    parser.add_argument("--size", type=float, default=0.04, help="of the cells, in millimetres")
    parser.add_argument("--tol", type=float, default=1e-4)
    arguments = parser.parse_args()
    main(arguments.out, arguments.size, arguments.tol)
