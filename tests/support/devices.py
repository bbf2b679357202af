"""Random small devices, each of which can be written in many ways that must not change its flow.

A device is a bent and graded channel, perhaps over a porous bed, or a bed alone. It is described
without units. A `Writing` gives it a size, a place, a pressure level, gravity, keys and parts.
From the seed `FITTED` on, it may be a gel, shallow or revolved, and have tubing or membranes.
From the seed `REPEATED` on, its fluid may be periodic from the inlet to the outlet.
"""

import os
from dataclasses import dataclass, replace
from functools import partial

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from cases import SPLITS, at, box
from scipy.spatial.transform import Rotation

import dolfinx_ddpgd as dd

SEEDS = range(*map(int, os.environ.get("DEVICE_SEEDS", "0:8").split(":")))
FITTED, REPEATED = 250, 300
WALLS = ("top", "floor", "front", "back")


@dataclass(frozen=True)
class Device:
    cell_type: str
    degree: int
    bend: float
    grading: float
    fluid: str  # "one", "two" (layers of different viscosity), "zoned", "many" (zones), or "none"
    inlet: str
    outlet: str
    top: str
    sides: str
    baffle: bool
    bed: str  # how it is coupled, or "none"
    bed_inlet: str
    drained: bool
    tight: bool
    tol: float
    stretch: int = 1  # a factor on the number of cells along the channel
    gel: bool = False
    space: str = "plain"  # or in 2D, "shallow" or "revolved"
    inner_membrane: bool = False  # between two layers, or in place of the baffle

    @property
    def dim(self):
        return 2 if self.cell_type in ("triangle", "quadrilateral") else 3


@dataclass(frozen=True)
class Writing:
    length: float = 1.0
    viscosity: float = 1.0
    speed: float = 1.0
    motion: int | None = None
    level: float = 0.0
    gravity: float = 0.0
    at_rest: bool = False
    split_walls: bool = False
    reverse: bool = False
    parts: int = 1
    morph: str | None = None  # "whole" or "walls": a morph takes the mesh to its place at slide = 0

    @property
    def stress(self):
        return self.viscosity * self.speed / self.length


WATER = Writing(length=1e-3, viscosity=1e-3, speed=2e-3)
IN_THE_PLANT = replace(WATER, motion=1, level=5e6, gravity=9810.0, split_walls=True, reverse=True)


def random_device(seed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    cell_type, variant = list(SPLITS)[seed % 4], seed // 4
    fluid = pick("one", "one", "two", "zoned", "zoned", "none")
    bed = pick(*["none"] * 3 * (fluid != "none"), "default", "sharp", "slip", "layer")
    drained = bed != "none" and pick(True, True, False)
    inlet = pick("rate", "rate", "velocity", "normal", "pressure", "traction")
    outlet = pick("pressure", "pressure", "traction", *["closed"] * 2 * drained)
    top = pick("no slip", "slip", "moving")
    if bed == "none" and random.random() < 0.2:
        inlet, outlet, top = "closed", "closed", "moving"
    device = Device(
        cell_type,
        degree=1 + variant % 2,
        bend=pick(0.0, 0.3, 0.45) if variant % 2 == 0 else pick(0.2, 0.4),
        grading=pick(1.0, 1.2, 1.4),
        fluid=fluid,
        inlet=inlet,
        outlet=outlet,
        top=top,
        sides=pick("no slip", "slip"),
        baffle=fluid != "none" and pick(False, False, True),
        bed=bed,
        bed_inlet=pick("rate" if fluid == "none" else "closed", "rate", "velocity", "normal"),
        drained=drained or fluid == "none",
        tight=bed != "layer" and pick(False, True),
        tol=pick(1e-3, 1e-4, 1e-5),
    )
    if seed < FITTED:
        return device
    spaces = ("plain", "revolved", "revolved", *["shallow"] * (fluid != "none"))
    device = replace(
        device,
        gel=bed != "layer" and pick(False, False, True),
        space=pick(*spaces) if device.dim == 2 else "plain",
        outlet=pick(outlet, "resistance") if outlet != "closed" else outlet,
        top=pick(top, "membrane") if inlet != "closed" else top,
        inner_membrane=pick(False, True),
    )
    if seed < REPEATED or fluid == "none" or pick(False, True):
        return device
    ends = {"inlet": "periodic", "outlet": "periodic", "drained": bed != "none"}
    return replace(device, **ends, bend=0.0, bed=bed.replace("layer", "sharp"))


def rotation_and_shift(device, writing):
    if device.space == "revolved":  # a straight channel with no bed has its floor on the axis
        lift = 2.0 * (device.bend > 0 or device.bed != "none")
        return np.eye(2), np.array([7.0 * (writing.motion or 0), lift])
    if writing.motion is None:
        return np.eye(device.dim), np.zeros(device.dim)
    random = np.random.default_rng(writing.motion)
    vector = random.normal(size=3) * ([0, 0, 2] if device.dim == 2 else 1)
    turn = Rotation.from_rotvec(vector).as_matrix()[: device.dim, : device.dim]
    return turn, random.uniform(-20, 20, device.dim)


def bent(points, bend):
    """A wedge of an annulus. In 3D its walls also bulge, and so are curved both ways."""
    x, y, *z = points.T
    if not bend:
        return points
    y = y * (1 + sum(bend * each * (1 - each) for each in z))
    angle, radius = bend * x, 1 / bend + y
    return np.column_stack([radius * np.sin(angle), radius * np.cos(angle) - 1 / bend, *z])


def geometry_of(device, writing):
    counts = (8 * device.stretch, 4) if device.dim == 2 else (6 * device.stretch, 4, 2)
    along, rows, *depth = (np.linspace(0, 1, n + 1) ** device.grading for n in counts)
    middle, height = 2 * along[len(along) // 2], rows[2]
    below = [-0.5, -0.3, -0.02] if device.bed == "layer" else [-0.5, -0.25]
    rows = np.r_[below * (device.bed != "none"), rows[: 1 if device.fluid == "none" else None]]
    regions, names = {}, {}

    def on(axis, position, low=-9, high=9):
        return lambda x: at(axis, position)(x) & (x[1] > low - 1e-9) & (x[1] < high + 1e-9)

    if device.fluid != "none":
        regions |= {"fluid": lambda x: x[1] > 0, "upper": lambda x: x[1] > height}
        regions["lower"] = lambda x: (x[1] > 0) & (x[1] < height)
        names |= {"inlet": on(0, 0, 0), "outlet": on(0, 2, 0), "baffle": on(0, middle, height)}
        names["between"] = on(1, height)
        walls = {"top": on(1, 1)} | ({"floor": on(1, 0)} if device.bed == "none" else {})
        walls |= {"back": on(2, 0, 0), "front": on(2, 1, 0)} if depth else {}
        for name, wall in walls.items():
            names[f"{name} a"] = lambda x, wall=wall: wall(x) & (x[0] < middle + 1e-9)
            names[f"{name} b"] = lambda x, wall=wall: wall(x) & (x[0] > middle - 1e-9)
    if device.bed != "none":
        regions["bed"] = lambda x: x[1] < 0
        names |= {"bed inlet": on(0, 0, high=0), "drain": on(1, -0.5)}
    flat = box(
        2 * along, rows, *depth, cell_type=device.cell_type, regions=regions, boundaries=names
    )

    even = basix.LagrangeVariant.equispaced
    nodes = basix.ufl.element("P", device.cell_type, device.degree, even).basix_element.points
    shapes = basix.ufl.element("P", device.cell_type, 1).tabulate(0, nodes)[0]
    topology = flat.topology
    points = (shapes @ topology.vertex_points[topology.cell_vertices]).reshape(-1, device.dim)
    _, first, cells = np.unique(points.round(10), True, True, axis=0)
    cells = cells.reshape(len(topology.cell_vertices), -1)
    numbers = np.empty(len(topology.vertex_points), dtype=int)
    numbers[topology.cell_vertices] = cells[:, : shapes.shape[1]]
    turn, shift = rotation_and_shift(device, writing)
    geometry = dd.Geometry.from_arrays(
        writing.length * (bent(points[first], device.bend) @ turn.T + shift),
        cells,
        device.cell_type,
        regions={name: flat.cells(name) for name in regions},
        boundaries={name: numbers[topology.facet_vertices[flat.facets(name)]] for name in names},
    )
    return geometry.revolved() if device.space == "revolved" else geometry


def morphed_geometry(device, writing):
    """The mesh as it lies with no motion, with a morph that is that motion and a slide."""
    geometry = geometry_of(device, replace(writing, motion=None))
    turn, shift = rotation_and_shift(device, writing)
    shift = shift - rotation_and_shift(device, Writing())[1]
    # A bent lid runs along its wall only at slide = 0, so an enclosed flow is centred there.
    slide = dd.Parameter("slide", -0.1, 0.1 if device.inlet == "closed" else 0.2)
    shift = ufl.as_vector(shift.tolist()) + slide * ufl.as_vector(turn[0].tolist())

    def move(x):
        return ufl.as_matrix(turn.tolist()) * x + writing.length * shift

    walls = (*geometry.boundaries, *map(geometry.region, geometry.regions))
    return geometry.morph(move if writing.morph == "whole" else {walls: move})


def problem_of(device, writing, comm=MPI.COMM_SELF):
    """Its parameters and outputs have no units, and the outputs do not hold the level."""
    geometry = (morphed_geometry if writing.morph else geometry_of)(device, writing)
    dim = device.dim
    turn, shift = rotation_and_shift(device, writing)
    length, stress, rate = (
        writing.length,
        writing.stress,
        writing.speed * writing.length ** (dim - 1),
    )
    depth = 0.4 * length if device.space == "shallow" else None
    rate *= {"plain": 1, "shallow": depth, "revolved": length}[device.space]
    drive = dd.Parameter("drive", 0.2, 3) * (not writing.at_rest)
    speed, normal = writing.speed * drive, ufl.FacetNormal(geometry.mesh)
    axes = [ufl.as_vector(each.tolist()) for each in turn.T]
    down = axes[0] if device.space == "revolved" else 0.6 * axes[0] + 0.8 * axes[1]
    force = -writing.gravity * down

    def own(x):
        return [ufl.dot(axis, x / length - ufl.as_vector(shift.tolist())) for axis in axes]

    def still(x):
        return writing.level + ufl.dot(force, x - length * ufl.as_vector(shift.tolist()))

    def lid(x):
        a, b, *_ = own(x)
        tangent = (1 + device.bend * b) * axes[0] - device.bend * a * axes[1]
        if device.space == "revolved" and device.bend:  # so that it does not cross the facets
            tangent *= 3 * length / x[1]
        return (
            speed
            / 2
            * tangent
            * (1 if dim == 2 or not device.bend else own(x)[2] * (1 - own(x)[2]))
        )

    # A tight membrane lets through as much as an open one, under a far greater pressure.
    decades = 1e-8 if device.tight else 1
    ends = {
        "rate": dd.FlowRate(rate * drive),
        "velocity": dd.Velocity(speed * (axes[0] + 0.2 * axes[1])),
        "normal": dd.NormalVelocity(-speed),
        "pressure": dd.Pressure(lambda x: still(x) + 30 * stress * drive),
        "traction": dd.Traction(lambda x: -(still(x) + 30 * stress * drive) * normal),
        "closed": dd.NoSlip(),
        # The drop also holds the fluid against gravity.
        "periodic": dd.Periodic(
            "outlet", 30 * stress * drive - 2 * length * ufl.dot(force, axes[0])
        ),
    }
    outlet = {"pressure": dd.Pressure(still), "traction": dd.Traction(lambda x: -still(x) * normal)}
    walls = {"no slip": dd.NoSlip(), "slip": dd.Slip(), "moving": dd.Velocity(lid)}
    outlet["resistance"] = dd.Resistance(dd.Parameter("r", 0, 100) * stress / rate, still)
    permeance = dd.Parameter("permeance", 1e-4, 1e-2, scale="log") * writing.speed / stress
    suction = 0 if writing.at_rest else 5 * stress / decades
    walls["membrane"] = dd.Membrane(permeance * decades, lambda x: still(x) - suction)
    inner = dd.Membrane(0.02 * writing.speed / stress)
    physics, outputs = [], {}
    if device.fluid != "none":
        both = {"inlet": ends[device.inlet], "outlet": outlet.get(device.outlet, dd.NoSlip())}
        if device.inlet == "periodic":
            del both["outlet"]
        kinds = {"top": device.top, "floor": "no slip", "front": device.sides, "back": "slip"}
        by_wall = {name: {} for name in WALLS}
        for name in (name for name in WALLS if f"{name} a" in geometry.boundaries):
            halves = (f"{name} b", f"{name} a")
            by_wall[name] = dict.fromkeys(
                halves if writing.split_walls else [halves], walls[kinds[name]]
            )
        both |= by_wall["front"] | by_wall["back"]
        upper = dict(by_wall["top"])
        if device.inner_membrane and device.fluid == "two":
            upper["between"] = inner
        if device.baffle:
            upper["baffle"] = inner if device.inner_membrane else dd.NoSlip()
        kind = partial(dd.Brinkman, permeability=0.05 * length**2) if device.gel else dd.Stokes
        zone = dd.Parameter("zone", 0.1, 10)
        zones = [dd.Parameter(f"zone {index}", 0.3, 3, scale="log") for index in range(4)]

        def many(x):
            a, b, *_ = own(x)
            return sum(each * shape**2 for each, shape in zip(zones, (1, a, 2 - a, b), strict=True))

        layers = {
            "many": [("fluid", many, both | upper | by_wall["floor"])],
            "one": [("fluid", 1, both | upper | by_wall["floor"])],
            "two": [("upper", 1, both | upper), ("lower", 3, both | by_wall["floor"])],
            "zoned": [
                ("fluid", lambda x: 1 + zone * own(x)[0] ** 2, both | upper | by_wall["floor"])
            ],
        }
        for region, factor, bcs in layers[device.fluid]:
            physics.append(
                kind(
                    geometry.region(region),
                    viscosity=lambda x, f=factor: writing.viscosity * (f(x) if callable(f) else f),
                    force=force,
                    bcs=dict(reversed(bcs.items())) if writing.reverse else bcs,
                    parts=writing.parts,
                    depth=depth,
                )
            )
        outputs |= {"inflow": -dd.Flux("inlet") / rate, "outflow": dd.Flux("outlet") / rate}
        outputs["filtrate" if device.top == "membrane" else "leak"] = (
            dd.Flux(("top a", "top b")) / rate
        )
        if not writing.gravity:
            outputs["drop"] = dd.PressureDrop("inlet", "outlet") / stress
        if device.baffle:
            outputs["push"] = dd.Force("baffle", axes[0]) / (stress * rate / writing.speed)
    if device.bed != "none":
        permeability = dd.Parameter("k", 1e-4, 1e-2, scale="log") * decades * length**2
        pull = 0 if writing.at_rest or device.outlet == "closed" else -5 * stress / decades
        bcs = {"drain": dd.Pressure(lambda x: still(x) + pull)} if device.drained else {}
        if device.bed_inlet != "closed":
            given = ends[device.bed_inlet]
            bcs["bed inlet"] = type(given)(given.value / 10)
        coupling = {
            "sharp": {"fluid_layers": "sharp"},
            "slip": {"slip": 0.7},
            "layer": {"fluid_layers": 1},
        }
        physics.append(
            dd.Darcy(
                geometry.region("bed"),
                viscosity=writing.viscosity,
                permeability=permeability,
                force=force,
                bcs=bcs,
                default=dd.NoFlow(),
                parts=1 + (writing.parts > 2),
                **coupling.get(device.bed, {}),
            )
        )
        outputs |= {"fed": -dd.Flux("bed inlet") / rate, "permeate": dd.Flux("drain") / rate}
    return dd.Problem(physics[:: -1 if writing.reverse else 1], outputs=outputs, comm=comm)
