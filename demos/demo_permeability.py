"""From a periodic cell to a device: the permeability of a square array of pillars.

Water crosses pillars that stand 50 µm apart. One model of one cell, whose pillar morphs, gives the
permeability for every porosity from 0.45 to 0.93. With Q the rate through a square cell per unit
depth, and Δp the drop across it,

    K = ν Q / Δp.

A chamber of 10 mm × 4 mm holds 16,000 such pillars, so it is solved as a Darcy medium. Its two
parameters are porosities: that of a patch in its middle, and that of the rest.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import dolfinx
import gmsh
import numpy as np
import ufl
from matplotlib.figure import Figure

import dolfinx_ddpgd as dd

MM, PITCH, VISCOSITY = 1e-3, 50e-6, 1e-3
POROSITIES = (0.45, 0.93)
MESHED = 0.3  # the pillar's radius over the pitch
DROP = 1.0  # Pa, across one cell
# Pitch² / K by porosity, from Sangani and Acrivos (1982).
PUBLISHED = {0.9: 24.83, 0.7: 102.90, 0.5: 532.55}


def make_geometry(size):
    """Curved triangles that match on opposite faces. gmsh works in units of the pitch."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    shapes = gmsh.model.occ
    square, disk = shapes.addRectangle(-0.5, -0.5, 0, 1, 1), shapes.addDisk(0, 0, 0, MESHED, MESHED)
    fluid, _ = shapes.cut([(2, square)], [(2, disk)])
    shapes.synchronize()
    centres = {"left": -0.5, "right": 0.5, "bottom": -0.5j, "top": 0.5j, "pillar": 0}
    curves = {}
    for _, tag in gmsh.model.getEntities(1):
        centre = complex(*shapes.getCenterOfMass(1, tag)[:2])
        name = next(name for name, each in centres.items() if abs(each - centre) < 1e-6)
        curves[name] = [tag]
        gmsh.model.addPhysicalGroup(1, [tag], name=name)
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in fluid], name="fluid")
    for axis, (low, high) in enumerate([("left", "right"), ("bottom", "top")]):
        shift = np.eye(4)
        shift[axis, 3] = 1
        gmsh.model.mesh.setPeriodic(1, curves[high], curves[low], shift.ravel())
    gmsh.model.mesh.setSize(gmsh.model.getEntities(0), size)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    # Not Mesh.ScalingFactor, which leaves the periodic shifts in a file unscaled.
    gmsh.model.mesh.affineTransform(PITCH * np.eye(3, 4).ravel())
    geometry = dd.read_mesh(gmsh.model)
    gmsh.finalize()
    return geometry


def make_cell(geometry):
    radius = ufl.sqrt((1 - dd.Parameter("porosity", *POROSITIES)) / np.pi)
    cell = geometry.morph({"pillar": lambda x: radius / MESHED * x})
    bcs = {
        "left": dd.Periodic("right", pressure_drop=DROP),
        "bottom": dd.Periodic("top"),
        "pillar": dd.NoSlip(),
    }
    water = dd.Stokes(cell, viscosity=VISCOSITY, bcs=bcs)
    return dd.Problem(water, outputs={"permeability": VISCOSITY / DROP * dd.Flux("right")})


def permeability_law(cell):
    """K as a function of a porosity that may be a parameter: log K at Chebyshev points."""
    low, high = POROSITIES
    nodes = np.polynomial.chebyshev.chebpts1(13)
    found = cell.sweep({"porosity": low + (high - low) * (nodes + 1) / 2})["permeability"]
    coefficients = np.polyfit(nodes, np.log(found), len(nodes) - 1)

    def law(porosity):
        unit, total = 2 * (porosity - low) / (high - low) - 1, 0
        for each in coefficients.tolist():
            total = total * unit + each
        return ufl.exp(total)

    return law


def make_chamber(patch, rest, comm=MPI.COMM_WORLD):
    """The device, given the permeabilities of its patch and of the rest."""
    mesh = dolfinx.mesh.create_rectangle(comm, [[0, 0], [10 * MM, 4 * MM]], [50, 20])
    ends = {"inlet": lambda x: x[0] < 1e-9, "outlet": lambda x: x[0] > 10 * MM - 1e-9}

    def permeability(x):
        inside = ufl.And(abs(x[0] - 5 * MM) < 2 * MM, abs(x[1] - 2 * MM) < MM)
        return ufl.conditional(inside, patch, rest)

    pillars = dd.Darcy(
        dd.Geometry(mesh, boundaries=ends),
        viscosity=VISCOSITY,
        permeability=permeability,
        bcs={"inlet": dd.FlowRate(1e-6), "outlet": dd.Pressure(0)},
        default=dd.NoFlow(),
    )
    return dd.Problem(pillars, outputs={"drop": dd.PressureDrop("inlet", "outlet")}, comm=comm)


def draw_curve(cell, path):
    porosities = np.linspace(*POROSITIES, 200)
    figure = Figure(figsize=(5.5, 4), layout="constrained")
    axes = figure.subplots()
    found = cell.sweep({"porosity": porosities})["permeability"]
    axes.semilogy(porosities, found, label="One model of the cell")
    published = PITCH**2 / np.array([*PUBLISHED.values()])
    axes.semilogy([*PUBLISHED], published, "ko", label="Sangani and Acrivos (1982)")
    axes.set(xlabel="Porosity", ylabel="Permeability (m²)", title="Pillars 50 µm apart")
    axes.legend()
    figure.savefig(path, dpi=150)


def main(out, size):
    cell = make_cell(make_geometry(size)).build(tol=1e-4)
    cell.save(out / "cell.h5")
    law = permeability_law(cell)
    laws = {name: law(dd.Parameter(name, *POROSITIES)) for name in ("patch", "rest")}
    chamber = make_chamber(**laws).build(tol=1e-4)
    chamber.save(out / "model.h5")
    if MPI.COMM_WORLD.rank > 0:
        return

    def permeability(porosity):
        return cell.solve({"porosity": porosity}).outputs["permeability"]

    for porosity, drag in PUBLISHED.items():
        ours, theirs = permeability(porosity), PITCH**2 / drag
        print(f"K at porosity {porosity}: {ours:.4e} m² by the model, {theirs:.4e} published")
    query = {"patch": 0.55, "rest": 0.8}
    solution = chamber.solve(query)
    direct = make_chamber(*map(permeability, query.values()), MPI.COMM_SELF).solve({})
    ours, theirs = solution.outputs["drop"], direct.outputs["drop"]
    print(f"Drop over the chamber: {ours:.5g} Pa by the model, {theirs:.5g} at full order")
    draw_curve(cell, out / "permeability.png")
    dd.plot(cell.solve({"porosity": 0.55}), out / "cell.png", title="One cell, of porosity 0.55")
    dd.plot(solution, out / "flow.png", title="A patch of porosity 0.55 in pillars of 0.8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("build/permeability"))
    parser.add_argument("--size", type=float, default=0.04, help="of the cells, over the pitch")
    main(**vars(parser.parse_args()))
