"""Reverse osmosis: seawater at 40 to 70 bar passes a spacer over a membrane.

The membrane holds the salt back, so that piles up on it, and its osmotic pressure holds the
permeate back in turn. The spacer thins that layer below itself. The parameters are the spacer's
radius, the flow rate and the pressure.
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
LENGTH, HEIGHT, CENTRE, RADIUS = 8, 0.8, (2, 0.4), 0.2  # in millimetres


def write_mesh(path, size=0.07):
    """Curved triangles, over thin layers of cells along the membrane. gmsh works in millimetres."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    shapes, layer = gmsh.model.occ, 0.04
    spacer = [(2, shapes.addDisk(*CENTRE, 0, RADIUS, RADIUS))]
    shapes.cut([(2, shapes.addRectangle(0, layer, 0, LENGTH, HEIGHT - layer))], spacer)
    shapes.synchronize()

    def within(x0, y0, x1, y1, dim=1):
        return gmsh.model.getEntitiesInBoundingBox(
            x0 - 1e-4, y0 - 1e-4, -1, x1 + 1e-4, y1 + 1e-4, 1, dim
        )

    depths = 1 - (1 - np.arange(1, 7) / 6) ** 2
    shapes.extrude(within(0, layer, LENGTH, layer), 0, -layer, 0, [1] * 6, depths)
    shapes.synchronize()
    (x, y), r = CENTRE, RADIUS
    boxes = {
        "inlet": (0, 0, 0, HEIGHT),
        "outlet": (LENGTH, 0, LENGTH, HEIGHT),
        "membrane": (0, 0, LENGTH, 0),
        "spacer": (x - r, y - r, x + r, y + r),
    }
    for name, box in boxes.items():
        gmsh.model.addPhysicalGroup(1, [tag for _, tag in within(*box)], name=name)
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in gmsh.model.getEntities(2)], name="feed")
    gmsh.model.mesh.setSize(gmsh.model.getEntities(0), 1.4 * size)
    gmsh.model.mesh.setSize(
        within(0, 0, LENGTH, layer, 0) + within(*boxes["spacer"], 0), 0.5 * size
    )
    gmsh.option.setNumber("Mesh.ScalingFactor", MM)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    path.parent.mkdir(parents=True, exist_ok=True)
    gmsh.write(str(path))
    gmsh.finalize()


def make_problem(path, comm=None):
    radius = dd.Parameter("radius", 0.1e-3, 0.3e-3)
    rate = dd.Parameter("rate", 1e-5, 1e-4)
    pressure = dd.Parameter("pressure", 40e5, 70e5)

    centre = MM * ufl.as_vector(CENTRE)
    moves = {"spacer": lambda x: centre + radius / (RADIUS * MM) * (x - centre)}
    geometry = dd.read_mesh(path, comm=comm).morph(moves)
    feed = dd.NavierStokes(
        geometry,
        viscosity=1e-3,
        density=1000,
        default=dd.NoSlip(),
        bcs={
            "inlet": dd.FlowRate(rate),
            "outlet": dd.Pressure(pressure),
            "membrane": dd.Membrane(3e-12, osmotic=4.9e3),
        },
    )
    salt = dd.Transport(
        geometry,
        diffusivity=1.5e-9,
        default=dd.NoFlux(),
        bcs={
            "inlet": dd.Concentration(600),
            "outlet": dd.Outflow(),
            "membrane": dd.Rejection(0.995),
        },
    )
    outputs = {
        "permeate": dd.Flux("membrane"),
        "drop": dd.PressureDrop("inlet", "outlet"),
        "shear": dd.WallShear("membrane"),
    }
    return dd.Problem([feed, salt], outputs=outputs, comm=comm)


def draw_wall(model, path):
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel="x / mm", ylabel="salt on the membrane / (mol/m³)")
    for bar in (40, 55, 70):
        solution = model.solve({"radius": 0.25e-3, "rate": 5e-5, "pressure": bar * 1e5})
        line = solution.line((0, 0), (LENGTH * MM, 0), 400)
        axes.plot(line["distance"] / MM, line["concentration"], label=f"{bar} bar")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=150)


def main(out, size, tol):
    if MPI.COMM_WORLD.rank == 0:
        write_mesh(out / "feed.msh", size)
    model = make_problem(out / "feed.msh").build(tol=tol)
    model.save(out / "model.h5")
    if MPI.COMM_WORLD.rank == 0:
        solution = model.solve({"radius": 0.25e-3, "rate": 5e-5, "pressure": 60e5})
        print(model, solution, sep="\n\n")
        dd.plot(solution, out / "flow.png")
        dd.plot(solution, out / "salt.png", field="concentration", stretch=3)
        draw_wall(model, out / "wall.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("build/reverse_osmosis"))
    parser.add_argument("--size", type=float, default=0.07, help="of the cells, in millimetres")
    parser.add_argument("--tol", type=float, default=1e-3)
    arguments = parser.parse_args()
    main(arguments.out, arguments.size, arguments.tol)
