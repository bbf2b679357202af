"""Design an array of porous pillars for an even outflow, and see what a tolerance does to it.

The fluid enters an array of 4 × 4 pillars fastest at the bottom, so less of it leaves by the
upper rows. With qⱼ the outflow of row j and q̄ their mean, SciPy chooses the 16 permeabilities to

    minimise  Σⱼ (qⱼ/q̄ − 1)².

Each gradient takes one adjoint solve. A full-order solve confirms the optimum. Then the
tighter half of the pillars share one log-normal permeability, and 100,000 samples give a histogram.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import demo_pillar_array as array
import numpy as np
from scipy.optimize import minimize

import dolfinx_ddpgd as dd

SIZE = 4
ROWS = [f"row_{j}" for j in range(SIZE)]


def outlet(low, high):
    return lambda x: array.line(0, SIZE)(x) & (x[1] > low - 1e-9) & (x[1] < high + 1e-9)


INFLOW = dd.Velocity(lambda x: (1 - x[1] / SIZE, 0))
LAYOUT = {"bcs": {array.line(0, 0): INFLOW, outlet(0, SIZE): dd.Pressure(0)}, "default": dd.Slip()}
OUTPUTS = {name: dd.Flux(outlet(j, j + 1)) for j, name in enumerate(ROWS)}


def unevenness(outputs):
    """The loss, and its derivative by each output. The total outflow is always 2."""
    excess = {name: outputs[name] * SIZE / 2 - 1 for name in ROWS}
    return sum(each**2 for each in excess.values()), {n: SIZE * each for n, each in excess.items()}


def optimised(components):
    model = components.arrange(array.make_copies(SIZE), **LAYOUT, outputs=OUTPUTS)
    objective = model.objective(unevenness)
    options = {"ftol": 1e-12, "gtol": 1e-9}
    found = minimize(objective, objective.start, jac=True, bounds=objective.bounds, options=options)
    return model, objective.values(objective.start), objective.values(found.x)


def main(out):
    components = dd.Components.build(array.make_components())
    model, start, best = optimised(components)
    truth = array.full_order(SIZE, best, layout=LAYOUT, outputs=OUTPUTS).solve({})

    tight = [name for name, value in best.items() if value < np.median(list(best.values()))]
    copies = [
        dd.Copy(
            each.component,
            each.shift,
            parameters={} if name in tight else {"permeability": best[name]},
        )
        for each, name in zip(array.make_copies(SIZE), best, strict=True)
    ]
    uncertain = components.arrange(copies, **LAYOUT, outputs=OUTPUTS)
    centre = np.mean(np.log([best[name] for name in tight]))
    samples = np.random.default_rng(0).lognormal(centre, 0.5, 100_000).clip(1e-5, 1e-2)
    table = uncertain.sweep({"permeability": samples}, comm=MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank > 0:
        return

    print(f"\n{'Outflow':24}" + "".join(f"{name:>9}" for name in ROWS))
    answers = {
        "at the start": model.solve(start),
        "optimised": model.solve(best),
        "the same, at full order": truth,
    }
    for name, answer in answers.items():
        print(f"{name:24}" + "".join(f"{value:9.4f}" for value in answer.outputs.values()))
    model.save(out / "model.h5")
    dd.plot(model.solve(best), out / "flow.png", title="The optimised array")
    draw_histogram(table[ROWS[-1]], out / "histogram.png")


def draw_histogram(outflow, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    axes.hist(outflow, bins=120)
    axes.set(xlabel="outflow of the top row", ylabel=f"of {len(outflow):,} samples")
    figure.savefig(path, dpi=150)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("build/design"))
    main(parser.parse_args().out)
