"""Small devices whose shape moves."""

import numpy as np
import ufl
from cases import at, box, problem, ticks

import dolfinx_ddpgd as dd


def cylinder_mesh(radius, rings=6, spokes=32, length=7):
    """Curved quadrilaterals around a cylinder at the origin, between walls at y = ±1."""
    angles = np.pi / 4 + np.arange(2 * spokes) * np.pi / spokes
    circle = np.c_[np.cos(angles), np.sin(angles)]
    square = circle / abs(circle).max(axis=1, keepdims=True)
    circle[1::2] = circle[::2] + np.roll(circle[::2], -1, axis=0)
    circle /= np.linalg.norm(circle, axis=1, keepdims=True)
    square[1::2] = (square[::2] + np.roll(square[::2], -1, axis=0)) / 2
    shares = np.interp(ticks(1, 2 * rings), ticks(1, rings), ticks(1, rings) ** 1.6)[:, None, None]
    ring = (1 - shares) * radius * circle + shares * square
    blocks = [np.concatenate([ring, ring[:, :1]], axis=1)]
    ys = np.sort(square[abs(square[:, 0] - 1) < 1e-9, 1])
    xs = np.interp(np.arange(17), np.arange(0, 17, 2), length ** np.linspace(0, 1, 9))
    blocks += [np.stack(np.meshgrid(sign * xs, ys, indexing="ij"), -1) for sign in (1, -1)]
    order = [(0, 0), (2, 0), (0, 2), (2, 2), (1, 0), (0, 1), (2, 1), (1, 2), (1, 1)]
    nodes = np.vstack(
        [
            np.stack(
                [b[i : len(b) - 2 + i : 2, j : b.shape[1] - 2 + j : 2] for i, j in order], 2
            ).reshape(-1, 2)
            for b in blocks
        ]
    )
    _, first, cells = np.unique(nodes.round(9) + 0.0, True, True, axis=0)
    names = {"left": at(0, -length), "right": at(0, length)}
    names["cylinder"] = lambda x: np.hypot(x[0], x[1]) < radius + 1e-9
    return dd.Geometry.from_arrays(
        nodes[first], cells.reshape(-1, 9), "quadrilateral", boundaries=names
    )


def cylinder_problem(geometry, outlet=0, **options):
    """Poiseuille flow of mean speed 1 past the cylinder."""
    bcs = {"left": dd.FlowRate(2), "right": dd.Pressure(outlet)}
    flow = dd.Stokes(geometry, viscosity=1, bcs=bcs, default=dd.NoSlip(), **options)
    return problem(flow, drag=dd.Force("cylinder", (1, 0)), lift=dd.Force("cylinder", (0, 1)))


def growing_cylinder(low=0.3, high=0.7, meshed=0.5, **options):
    radius = dd.Parameter("radius", low, high)
    return cylinder_mesh(meshed, **options).morph({"cylinder": lambda x: radius / meshed * x})


def channel_of_any_height(cell_type="triangle", low=0.5, high=2.0, unit=1.0):
    """[0, 3] × [0, height], graded, of which only the top is listed."""
    height = dd.Parameter("height", low * unit, high * unit)
    geometry = box(unit * ticks(3, 6), unit * ticks(1, 4) ** 1.3, cell_type=cell_type)
    return geometry.morph({"top": lambda x: ufl.as_vector((x[0], height))})
