"""An array of solid pillars, each with its own radius, designed for an even outflow.

One unit cell is trained, whose pillar morphs from a radius of 0.15 to 0.4 while the cell's four
faces stay. The fluid enters 12 rows of 6 copies through the three lowest, so little of it leaves by
the upper ones. With qⱼ the outflow of row j and q̄ their mean, SciPy chooses all 72 radii to

    minimise  Σⱼ (qⱼ/q̄ − 1)².

Each gradient takes one adjoint solve. A full-order solve on a new mesh confirms the optimum.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from demo_pillar_array import line
from scipy.optimize import minimize

import dolfinx_ddpgd as dd

SMALLEST, MESHED, LARGEST = 0.15, 0.27, 0.4


def cell_nodes(radius, cells):
    """Rings of curved quadrilaterals from a pillar to the unit square, as rows of nine nodes."""
    side = np.c_[np.linspace(-0.5, 0.5, 2 * cells + 1), np.full(2 * cells + 1, -0.5)] @ [1, 1j]
    square = np.concatenate([side[:-1], 1j * side[:-1], -side[:-1], -1j * side])
    shares = np.linspace(0, 1, 2 * (cells // 2 + 1) + 1)[:, None]
    grid = (1 - shares) * radius * square / abs(square) + shares * square + 0.5 + 0.5j
    rings, spokes = np.array(grid.shape) - 2
    order = [(0, 0), (2, 0), (0, 2), (2, 2), (1, 0), (0, 1), (2, 1), (1, 2), (1, 1)]
    nodes = np.stack([grid[i : rings + i : 2, j : spokes + j : 2].ravel() for i, j in order], 1)
    return np.stack([nodes.real, nodes.imag], axis=-1)


def array_geometry(radii, cells):
    """The mesh of an array, given a table of its radii."""
    nodes = [cell_nodes(radius, cells) + shift for shift, radius in np.ndenumerate(radii)]
    nodes = np.reshape(nodes, (-1, 2))
    _, first, numbers = np.unique(nodes.round(9) + 0.0, True, True, axis=0)

    def on_pillars(x):
        column, row = (np.clip(x[k].astype(int), 0, np.shape(radii)[k] - 1) for k in (0, 1))
        return np.hypot(x[0] - column - 0.5, x[1] - row - 0.5) < np.array(radii)[column, row] + 1e-9

    mesh = nodes[first], numbers.reshape(-1, 9), "quadrilateral"
    return dd.Geometry.from_arrays(*mesh, boundaries={"pillar": on_pillars})


def make_components(cells=12):
    radius, centre = dd.Parameter("radius", SMALLEST, LARGEST), ufl.as_vector((0.5, 0.5))
    geometry = array_geometry([[MESHED]], cells).morph(
        {"pillar": lambda x: centre + radius / MESHED * (x - centre)}
    )
    fluid = dd.Stokes(geometry, viscosity=1, bcs={"pillar": dd.NoSlip()})
    faces = [line(axis, position) for axis in (0, 1) for position in (0, 1)]
    outputs = {"drag": dd.Force("pillar", (1, 0))}
    return {"pillar": dd.Component(fluid, faces=faces, outputs=outputs)}


def piece(position, low, high):
    return lambda x: line(0, position)(x) & (x[1] > low - 1e-9) & (x[1] < high + 1e-9)


def conditions(size):
    """A unit rate enters at the foot of the left side, and all the right side is open."""
    width = max(size // 4, 1)
    inflow = dd.Velocity(lambda x: (1.5 * (1 - (x[1] / width) ** 2) / width, 0))
    return {piece(0, 0, width): inflow, line(0, size // 2): dd.Pressure(0)}


def outflows(size):
    return {f"row_{j}": dd.Flux(piece(size // 2, j, j + 1)) for j in range(size)}


def arrange(components, size, tol=5e-3):
    copies = [
        dd.Copy("pillar", (i, j), parameters={"radius": f"radius_{i}_{j}"})
        for i, j in np.ndindex(size // 2, size)
    ]
    options = {"bcs": conditions(size), "default": dd.Slip(), "outputs": outflows(size)}
    return components.arrange(copies, **options, tol=tol)


def full_order(size, values, cells=12):
    """The solution of the whole array as one ordinary problem, on a mesh of the given radii."""
    radii = [[values[f"radius_{i}_{j}"] for j in range(size)] for i in range(size // 2)]
    geometry = array_geometry(radii, cells)
    bcs = conditions(size) | {"pillar": dd.NoSlip()}
    fluid = dd.Stokes(geometry, viscosity=1, bcs=bcs, default=dd.Slip())
    return dd.Problem(fluid, outputs=outflows(size), comm=MPI.COMM_SELF).solve({})


def unevenness(outputs):
    """The loss, and its derivative by each output. The outflows always add up to 1."""
    rows = len(outputs)
    excess = {name: rows * rate - 1 for name, rate in outputs.items()}
    return sum(each**2 for each in excess.values()), {n: 2 * rows * e for n, e in excess.items()}


def main(out, size, cells):
    dd.Components.build(make_components(cells)).save(out / "components.h5")
    if MPI.COMM_WORLD.rank > 0:
        return

    model = arrange(dd.Components.load(out / "components.h5"), size)
    model.save(out / "model.h5")
    objective = model.objective(unevenness)
    options = {"ftol": 1e-12, "gtol": 1e-7}
    found = minimize(objective, objective.start, jac=True, bounds=objective.bounds, options=options)
    best = objective.values(found.x)
    answers = {
        "at the start": model.solve(objective.values(objective.start)),
        "optimised": model.solve(best),
        "the same, on a new mesh": full_order(size, best, cells),
    }
    print(f"{len(best)} radii, {found.nfev} gradients. The outflow of each row, over their mean:")
    for name, answer in answers.items():
        print(f"{name:24}" + "".join(f"{size * rate:7.3f}" for rate in answer.outputs.values()))
    dd.plot(answers["at the start"], out / "start.png", title="Equal pillars")
    dd.plot(answers["optimised"], out / "flow.png", title="Pillars for an even outflow")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("build/pillar_radii"))
    parser.add_argument("--size", type=int, default=12, help="rows; each has half as many pillars")
    parser.add_argument("--cells", type=int, default=12, help="of the mesh, along each face")
    main(**vars(parser.parse_args()))
