"""Flow through an array of porous pillars, each with its own permeability.

A 16 × 16 array has 256 parameters and over a million dofs, which no global surrogate can be
trained for. Here one unit cell is trained, for any velocity on its four faces: Stokes flow with
ν = 1 around a Darcy pillar of radius 0.3 with K in [1e-5, 1e-2]. Its copies are then joined by

    equal velocities and opposite forces on each face, tested with polynomials.

The fluid enters on the left at unit speed, slides along the top and the bottom, and leaves on the
right at zero pressure.
"""

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

import dolfinx_ddpgd as dd

RADIUS, SLIP = 0.3, 0.01


def cell_mesh(cells):
    """Rings of quadrilaterals round a square core, with ``cells`` along each face."""
    ticks = np.linspace(-1, 1, cells + 1)
    core = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    grid = np.arange(len(core)).reshape(cells + 1, -1)
    rim = np.r_[grid[0, :-1], grid[:-1, -1], grid[-1, :0:-1], grid[:0:-1, 0]]
    square, circle = core[rim], core[rim] / np.linalg.norm(core[rim], axis=1, keepdims=True)
    rings = [0.08 * square + 0.125 * circle, (RADIUS - SLIP) * circle]
    rings += [
        (1 - t) * RADIUS * circle + t * square / 2 for t in np.linspace(0, 1, cells // 2 + 2) ** 1.2
    ]
    loops = np.vstack([rim, len(core) + np.arange(len(rings) * len(rim)).reshape(len(rings), -1)])
    quads = [
        np.stack([each[:-1, :-1], each[:-1, 1:], each[1:, :-1], each[1:, 1:]], -1).reshape(-1, 4)
        for each in (grid, np.c_[loops, loops[:, 0]])
    ]
    return np.vstack([0.125 * core, *rings]) + 0.5, np.vstack(quads)


def array_geometry(size, cells):
    """The mesh of size × size cells. The fluid includes the pillars' outer ring."""
    points, quads = cell_mesh(cells)
    radii = np.linalg.norm(points - 0.5, axis=1)[quads]
    shifts = np.array(list(np.ndindex(size, size)))
    tiled = (points + shifts[:, None]).reshape(-1, 2)
    _, first, numbers = np.unique(tiled.round(9), axis=0, return_index=True, return_inverse=True)
    masks = {
        "fluid": radii.max(axis=1) > RADIUS - 1e-9,
        "pillar": radii.max(axis=1) < RADIUS + 1e-9,
    }
    return dd.Geometry.from_arrays(
        tiled[first],
        numbers.reshape(len(shifts), -1)[:, quads].reshape(-1, 4),
        "quadrilateral",
        regions={name: np.flatnonzero(np.tile(mask, len(shifts))) for name, mask in masks.items()},
    )


def line(axis, position):
    return lambda x: abs(x[axis] - position) < 1e-9


def make_components(cells=10):
    geometry = array_geometry(1, cells)
    permeability = dd.Parameter("permeability", 1e-5, 1e-2, scale="log")
    fluid = dd.Stokes(geometry.region("fluid"), viscosity=1)
    pillar = dd.Darcy(geometry.region("pillar"), viscosity=1, permeability=permeability)
    faces = [line(axis, position) for axis in (0, 1) for position in (0, 1)]
    return {"pillar": dd.Component([fluid, pillar], faces=faces)}


def conditions(size):
    bcs = {line(0, 0): dd.Velocity((1, 0)), line(0, size): dd.Pressure(0)}
    return {"bcs": bcs, "default": dd.Slip()}


def pressure_drop(size):
    return {"pressure_drop": dd.PressureDrop(line(0, 0), line(0, size))}


def make_copies(size):
    return [
        dd.Copy("pillar", (i, j), parameters={"permeability": f"permeability_{i}_{j}"})
        for i, j in np.ndindex(size, size)
    ]


def arrange(components, size, tol=2e-3):
    copies, outputs = make_copies(size), pressure_drop(size)
    return components.arrange(copies, **conditions(size), outputs=outputs, tol=tol)


def full_order(size, values, cells=10, layout=None, outputs=None, comm=None):
    """The whole array as one ordinary problem, with given permeabilities."""
    geometry = array_geometry(size, cells)
    permeability = dolfinx.fem.Function(dolfinx.fem.functionspace(geometry.mesh, ("DG", 0)))
    table = np.reshape(
        [values[f"permeability_{i}_{j}"] for i, j in np.ndindex(size, size)], (size, size)
    )
    permeability.interpolate(lambda x: table[x[0].astype(int), x[1].astype(int)])
    fluid = dd.Stokes(geometry.region("fluid"), viscosity=1, **(layout or conditions(size)))
    pillars = dd.Darcy(geometry.region("pillar"), viscosity=1, permeability=permeability)
    return dd.Problem([fluid, pillars], outputs=outputs or pressure_drop(size), comm=comm)


def random_values(model, seed):
    random = np.random.default_rng(seed)
    return {name: each.from_unit(random.random()) for name, each in model.parameters.items()}


def main(out, size):
    dd.Components.build(make_components()).save(out / "components.h5")
    if MPI.COMM_WORLD.rank > 0:
        return

    model = arrange(dd.Components.load(out / "components.h5"), size)
    model.save(out / "model.h5")
    values = random_values(model, seed=0)
    solution = model.solve(values, estimate=True)
    start = time.perf_counter()
    model.solve(random_values(model, seed=1))
    print(model, solution, f"A query takes {time.perf_counter() - start:.3f} s.", sep="\n\n")
    dd.plot(solution, out / "flow.png", streamlines=size <= 8)
    dd.plot(solution, out / "pressure.png", field="pressure", streamlines=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("build/pillar_array"))
    parser.add_argument("--size", type=int, default=16, help="cells along each side")
    main(**vars(parser.parse_args()))
