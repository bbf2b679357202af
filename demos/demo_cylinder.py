"""Creeping flow past a cylinder in a channel: from a live gmsh model to a drag.

A cylinder of radius 1 lies on the axis of a channel of width 4 and length 40. For Poiseuille
inflow of mean speed U, the drag per unit depth is known to be

    F = 132.358 ν U.

The mesh has curved triangles, and a graph partitioner cuts it into four subdomains.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import gmsh

import dolfinx_ddpgd as dd


def make_geometry(size=0.04):
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    shapes = gmsh.model.occ
    shapes.cut([(2, shapes.addRectangle(-20, -2, 0, 40, 4))], [(2, shapes.addDisk(0, 0, 0, 1, 1))])
    shapes.synchronize()
    gmsh.model.mesh.setSizeCallback(
        lambda dim, tag, x, y, z, default: min(0.6, size + 0.08 * ((x * x + y * y) ** 0.5 - 1))
    )
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    boundaries = {
        "inlet": lambda x: x[0] < -19.999,
        "outlet": lambda x: x[0] > 19.999,
        "cylinder": lambda x: x[0] ** 2 + x[1] ** 2 < 1.001,
    }
    geometry = dd.read_mesh(gmsh.model, boundaries=boundaries)
    gmsh.finalize()
    return geometry


def make_problem():
    viscosity = dd.Parameter("viscosity", 0.1, 10, scale="log")
    speed = dd.Parameter("speed", 0.1, 2)
    flow = dd.Stokes(
        make_geometry().region(),
        viscosity=viscosity,
        bcs={"inlet": dd.FlowRate(4 * speed), "outlet": dd.Pressure(0)},
        default=dd.NoSlip(),
        parts=4,
    )
    return dd.Problem(flow, outputs={"drag": dd.Force("cylinder", (1, 0))})


def main(out):
    model = make_problem().build()
    model.save(out / "model.h5")
    if MPI.COMM_WORLD.rank == 0:
        solution = model.solve({"viscosity": 2.5, "speed": 0.4})
        print(f"drag / (viscosity · speed) = {solution.outputs['drag']:.3f}, known: 132.358")
        dd.plot(solution, out / "flow.png")
        dd.plot(solution, out / "subdomains.png", field="subdomains", streamlines=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("build/cylinder"))
    main(parser.parse_args().out)
