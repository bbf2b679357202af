"""A 3D cross-flow filter in SI units, from one gmsh file with named regions.

Water flows along a channel of 6 × 2 × 1 mm. A porous block of 3 × 2 × 0.6 mm lies under it and
drains at its bottom:

    −∇·(2ν∇ˢu − pI) = 0  in the channel,      u = −(K/ν)∇p  in the block,      ∇·u = 0.

The parameters are the flow rate, the block's permeability K, and the pressure at the outlet. The
block's top layer of cells is 10 µm thin, since the fluid reaches into it, and that depth acts as
the slip length √K.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import gmsh

import dolfinx_ddpgd as dd

MM = 1e-3


def write_mesh(path, size=0.2):
    """Layers of tetrahedra, extruded from the channel's floor; lengths in millimetres."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    shapes = gmsh.model.occ
    pieces = [
        (2, shapes.addRectangle(x, 0, 0, dx, 2)) for x, dx in ((0, 1.5), (1.5, 3), (4.5, 1.5))
    ]
    floor, _ = shapes.fragment(pieces, [])
    layers = round(1.2 / size)
    channel = shapes.extrude(floor, 0, 0, 1, [layers])
    block = shapes.extrude(floor[1:2], 0, 0, -0.6, [1, max(3, layers // 2)], [1 / 60, 1])
    shapes.synchronize()

    def within(*box):
        grown = [end + margin for end, margin in zip(box, [-1e-3] * 3 + [1e-3] * 3, strict=True)]
        return [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(*grown, dim=2)]

    for name, extruded in (("channel", channel), ("block", block)):
        gmsh.model.addPhysicalGroup(3, [tag for dim, tag in extruded if dim == 3], name=name)
    gmsh.model.addPhysicalGroup(2, within(0, 0, 0, 0, 2, 1), name="inlet")
    gmsh.model.addPhysicalGroup(2, within(6, 0, 0, 6, 2, 1), name="outlet")
    gmsh.model.addPhysicalGroup(2, within(0, 0, -0.6, 6, 2, -0.6), name="drain")
    for option, value in (("MeshSizeMin", size), ("MeshSizeMax", size), ("ScalingFactor", MM)):
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.model.mesh.generate(3)
    path.parent.mkdir(parents=True, exist_ok=True)
    gmsh.write(str(path))
    gmsh.finalize()


def make_problem(path, comm=None, parts=1, move=None):
    geometry = dd.read_mesh(path, comm=comm)
    geometry = geometry.morph(move) if move else geometry
    flow_rate = dd.Parameter("flow_rate", 1e-9, 1e-8)
    permeability = dd.Parameter("permeability", 2e-12, 2e-9, scale="log")
    outlet_pressure = dd.Parameter("outlet_pressure", 0, 0.1)
    channel = dd.Stokes(
        geometry.region("channel"),
        viscosity=1e-3,
        bcs={"inlet": dd.FlowRate(flow_rate), "outlet": dd.Pressure(outlet_pressure)},
        default=dd.NoSlip(),
        parts=parts,
    )
    block = dd.Darcy(
        geometry.region("block"),
        viscosity=1e-3,
        permeability=permeability,
        bcs={"drain": dd.Pressure(0)},
        default=dd.NoFlow(),
    )
    outputs = {
        "inflow": -dd.Flux("inlet"),
        "outlet": dd.Flux("outlet"),
        "permeate": dd.Flux("drain"),
    }
    return dd.Problem([channel, block], outputs=outputs, comm=comm)


def main(out):
    if MPI.COMM_WORLD.rank == 0:
        write_mesh(out / "filter.msh")
    model = make_problem(out / "filter.msh").build()
    model.save(out / "model.h5")
    if MPI.COMM_WORLD.rank == 0:
        solution = model.solve({"flow_rate": 4e-9, "permeability": 1.5e-9, "outlet_pressure": 0.08})
        print(model, solution, sep="\n\n")
        dd.plot(solution, out / "flow.png")
        dd.write_vtu(solution, out / "flow.vtu")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("build/filter_3d"))
    main(parser.parse_args().out)
