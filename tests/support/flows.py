"""Small flows with inertia whose answers are known."""

import gmsh
import numpy as np
import ufl
from cases import at, box, problem, ticks

import dolfinx_ddpgd as dd

OUT = dd.Pressure(0)


def fluid(region, bcs, density, **options):
    options = {"viscosity": 1, "default": dd.NoSlip()} | options
    return dd.NavierStokes(region, density=density, bcs=bcs, **options)


def cylinder_in_a_channel(path, size=0.09):
    """The mesh of Schäfer and Turek's case 2D-1, of curved triangles."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    shapes = gmsh.model.occ
    disk = shapes.addDisk(0.2, 0.2, 0, 0.05, 0.05)
    shapes.cut([(2, shapes.addRectangle(0, 0, 0, 2.2, 0.41))], [(2, disk)])
    shapes.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.model.mesh.setSizeCallback(
        lambda dim, tag, x, y, *_: size * min(3 * np.hypot(x - 0.2, y - 0.2) - 0.09, 1 + x / 2)
    )
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    gmsh.write(str(path))
    gmsh.finalize()


def kovasznay(cells, cell_type="quadrilateral", reynolds=40):
    """The relative errors of the velocity and the pressure in Kovasznay's flow."""
    rate = reynolds / 2 - np.sqrt(reynolds**2 / 4 + 4 * np.pi**2)

    def velocity(x, m=ufl):
        decay, angle = m.exp(rate * x[0]), 2 * np.pi * x[1]
        return 1 - decay * m.cos(angle), rate / (2 * np.pi) * decay * m.sin(angle)

    grid = box(ticks(1.5, cells) - 0.5, ticks(1, cells) - 0.4, cell_type=cell_type)
    flow = fluid(grid, {}, reynolds, default=dd.Velocity(velocity))
    points = np.random.default_rng(0).random((2000, 2)) * [1.5, 1] - [0.5, 0.4]
    found = problem(flow).solve({}).probe(points)
    speeds, pressures = velocity(points.T, np), -reynolds / 2 * np.exp(2 * rate * points[:, 0])
    return (
        np.linalg.norm(found["velocity"].T - speeds) / np.linalg.norm(speeds),
        np.std(found["pressure"].ravel() - pressures) / np.std(pressures),
    )


def step(reynolds, length=12, rows=6, outlet=OUT, **options):
    """A backward-facing step of height 1, with a mean speed of 1 in the inlet over it."""
    columns = np.r_[-2, -1, -0.4, length * ticks(1, int(length * rows / 2.5)) ** 1.4]
    grid = box(
        columns,
        ticks(2, 2 * rows),
        regions={"fluid": lambda x: (x[0] > 0) | (x[1] > 1)},
        boundaries={"inlet": lambda x: at(0, -2)(x) & (x[1] > 0.999)},
    )
    bcs = {"inlet": dd.FlowRate(1), "right": outlet}
    flow = fluid(grid.region("fluid"), bcs, reynolds / 2, **options)
    return problem(flow, drop=dd.PressureDrop("inlet", "right"), out=dd.Flux("right"))


def reattachment(solution, length):
    """Where the flow along the floor of a `step` last turns forwards."""
    x = np.linspace(0.1, length, 2000)
    along = solution.probe(np.c_[x, np.full_like(x, 1e-3)])["velocity"][:, 0]
    return x[np.flatnonzero(along < 0)[-1]]


def expansion(reynolds, offset=0.0, tilt=0.0, rows=3, columns=16):
    """A channel of height 1 and mean speed 1 that opens to 3, with one wall set off by a little."""
    heights = ticks(3, 3 * rows) - 1.5
    grid = box(
        np.r_[-1.5, -0.5, 20 * ticks(1, columns) ** 1.7],
        heights + offset * np.maximum(heights - 0.5, 0),
        regions={"fluid": lambda x: (x[0] > 0) | (abs(x[1]) < 0.5)},
        boundaries={"inlet": lambda x: at(0, -1.5)(x) & (abs(x[1]) < 0.501)},
    )
    jet = dd.Velocity(lambda x: (1.5 - 6 * x[1] ** 2) * ufl.as_vector((1, tilt)))
    flow = fluid(grid.region("fluid"), {"inlet": jet, "right": OUT}, reynolds)
    return problem(flow, drop=dd.PressureDrop("inlet", "right"))


def deflection(solution):
    """The velocity across the axis of an `expansion`, which is zero while its jet is straight."""
    return solution.probe(np.array([[2.5, 0.0]]))["velocity"][0, 1]
