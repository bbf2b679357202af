"""Shape optimisation: two posts in a channel, with six parameters in the shape.

Water flows through a channel 4 mm long and about 1 mm high. Both radii vary by ±30 %, each post
moves across the channel, the second moves along it too, and the height varies. The mesh is made
once. The optimiser finds the shape in which each post feels a given drag at the least pressure
drop, and a mesh of that very shape checks the result.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from PIL import Image
from scipy.optimize import minimize

import dolfinx_ddpgd as dd

MM = 1e-3
LENGTH = 4 * MM
RANGES = {
    "radius_1": (0.0875 * MM, 0.1625 * MM),
    "radius_2": (0.0875 * MM, 0.1625 * MM),
    "offset_1": (-0.12 * MM, 0),
    "offset_2": (0, 0.12 * MM),
    "spacing": (0.7 * MM, 0.9 * MM),
    "height": (0.9 * MM, 1.1 * MM),
}
MESHED = {name: (low + high) / 2 for name, (low, high) in RANGES.items()}
DRAG = 3e-5  # N/m, on each post


def posts(shape):
    """The centre and the radius of each post."""
    first, middle = 1.6 * MM, shape["height"] / 2
    return {
        "post 1": ((first, middle + shape["offset_1"]), shape["radius_1"]),
        "post 2": ((first + shape["spacing"], middle + shape["offset_2"]), shape["radius_2"]),
    }


def write_mesh(path, shape=MESHED, size=0.028):
    """Curved triangles, twice as fine on the posts. gmsh works in millimetres."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    shapes, length, height = gmsh.model.occ, LENGTH / MM, shape["height"] / MM
    circles = [(x / MM, y / MM, r / MM) for (x, y), r in posts(shape).values()]
    disks = [(2, shapes.addDisk(x, y, 0, r, r)) for x, y, r in circles]
    fluid, _ = shapes.cut([(2, shapes.addRectangle(0, 0, 0, length, height))], disks)
    shapes.synchronize()
    boxes = {"inlet": (0, 0, 0, height), "outlet": (length, 0, length, height)}
    for name, (x, y, r) in zip(posts(shape), circles, strict=True):
        boxes[name] = (x - r, y - r, x + r, y + r)
    gmsh.model.mesh.setSize(gmsh.model.getEntities(0), 1.2 * size)
    for name, (x0, y0, x1, y1) in boxes.items():
        box = (x0 - 1e-3, y0 - 1e-3, -1, x1 + 1e-3, y1 + 1e-3, 1)
        curves = gmsh.model.getEntitiesInBoundingBox(*box, dim=1)
        gmsh.model.addPhysicalGroup(1, [tag for _, tag in curves], name=name)
        if name.startswith("post"):
            gmsh.model.mesh.setSize(gmsh.model.getEntitiesInBoundingBox(*box, dim=0), 0.6 * size)
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in fluid], name="fluid")
    gmsh.option.setNumber("Mesh.ScalingFactor", MM)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    path.parent.mkdir(parents=True, exist_ok=True)
    gmsh.write(str(path))
    gmsh.finalize()


def morphed(geometry):
    shape = {name: dd.Parameter(name, *ends) for name, ends in RANGES.items()}

    def move_post(name):
        (old, old_radius), (new, radius) = posts(MESHED)[name], posts(shape)[name]
        return lambda x: ufl.as_vector(new) + radius / old_radius * (x - ufl.as_vector(old))

    def top(x):
        return x[1] > 0.999 * MESHED["height"]

    moves = {name: move_post(name) for name in posts(MESHED)}
    return geometry.morph({**moves, top: lambda x: (x[0], shape["height"])})


def make_problem(geometry, comm=None):
    bcs = {"inlet": dd.FlowRate(1e-6), "outlet": dd.Pressure(0)}
    water = dd.Stokes(geometry, viscosity=1e-3, bcs=bcs, default=dd.NoSlip())
    outputs = {
        "drop": dd.PressureDrop("inlet", "outlet"),
        "drag_1": dd.Force("post 1", (1, 0)),
        "drag_2": dd.Force("post 2", (1, 0)),
    }
    return dd.Problem(water, outputs=outputs, comm=comm)


def optimum(model):
    """The shape of the least drop with the given drags, by SLSQP on the model's gradients."""
    drop = model.objective("drop")
    constraints = [
        {
            "type": "eq",
            "fun": lambda v, f=f: f(v)[0] * f.scale / DRAG - 1,
            "jac": lambda v, f=f: f(v)[1] * f.scale / DRAG,
        }
        for f in map(model.objective, ("drag_1", "drag_2"))
    ]
    options = {"bounds": drop.bounds, "constraints": constraints, "tol": 1e-9}
    found = minimize(drop, drop.start, jac=True, method="SLSQP", **options)
    if not found.success:
        raise SystemExit(f"The optimiser failed: {found.message}")
    return drop.values(found.x)


def animate(model, path, count):
    """A loop through the shapes, in which each parameter swings with a phase of its own."""
    frames = []
    for angle in np.linspace(0, 2 * np.pi, count, endpoint=False):
        units = 0.5 + 0.5 * np.sin(angle + np.array([2, 4.5, 1.5, 0, 3, 1]))
        pairs = zip(model.parameters.items(), units, strict=True)
        shape = {name: each.from_unit(unit) for (name, each), unit in pairs}
        dd.plot(model.solve(shape), path.with_suffix(".png"), streamlines=False)
        with Image.open(path.with_suffix(".png")) as picture:
            frames.append(picture.convert("RGB").reduce(2))
    size = np.max([each.size for each in frames], axis=0).tolist()
    for index, frame in enumerate(frames):
        frames[index] = Image.new("RGB", size, "white")
        frames[index].paste(frame, (0, size[1] - frame.height))
    frames[0].save(path, save_all=True, append_images=frames[1:], duration=150, loop=0)


def main(out, size, tol, frames):
    is_root = MPI.COMM_WORLD.rank == 0
    if is_root:
        write_mesh(out / "posts.msh", size=size)
    model = make_problem(morphed(dd.read_mesh(out / "posts.msh"))).build(tol=tol)
    model.save(out / "model.h5")
    if not is_root:
        return
    best = optimum(model)
    solution = model.solve(best)
    write_mesh(out / "optimum.msh", best, size)
    fresh = make_problem(dd.read_mesh(out / "optimum.msh", comm=MPI.COMM_SELF), MPI.COMM_SELF)
    print(*(f"{name} = {value / MM:.4f} mm" for name, value in best.items()), sep="\n")
    for name, value in fresh.solve({}).outputs.items():
        print(f"{name}: {solution.outputs[name]:.5g} by the model, {value:.5g} on a fresh mesh")
    dd.plot(solution, out / "flow.png")
    animate(model, out / "shapes.webp", frames)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("build/shape"))
    parser.add_argument("--size", type=float, default=0.028, help="of the cells, in millimetres")
    parser.add_argument("--tol", type=float, default=1e-3)
    parser.add_argument("--frames", type=int, default=16, help="of the animation")
    main(**vars(parser.parse_args()))
