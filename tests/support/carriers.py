"""Simple flows that carry a species, and closed forms for it.

Tests that use them share their compiled forms, unless a coefficient is exactly 0 or 1.
"""

import numpy as np
from cases import box, channel, problem, ticks

import dolfinx_ddpgd as dd


def rows(cells=16, length=1.0, **options):
    """A strip of height 1 for problems in x alone."""
    return box(ticks(length, cells), ticks(1, 2), **options)


def plug(geometry, rate=1.0, **options):
    """A flow from left to right between slip walls."""
    return poiseuille(geometry, rate, default=dd.Slip(), **options)


def poiseuille(geometry, rate=1.0, **options):
    """A flow from left to right between walls."""
    bcs = {"left": dd.FlowRate(rate), "right": dd.Pressure(0)}
    return channel(geometry, **{"bcs": bcs, **options})


def species(geometry, diffusivity=0.5, bcs=None, **options):
    """It enters on the left at c = 1 and leaves on the right, unless ``bcs`` says otherwise."""
    bcs = {"left": dd.Concentration(1.0), "right": dd.Outflow()} | (bcs or {})
    bcs = {key: condition for key, condition in bcs.items() if condition is not None}
    options = {"default": dd.NoFlux(), **options}
    return dd.Transport(geometry, diffusivity=diffusivity, bcs=bcs, **options)


def solved(*physics, **outputs):
    return problem(list(physics), **outputs).solve({})


def decaying(x, speed, diffusivity, decay, length=1.0):
    """The solution of u c′ − D c″ + k c = 0 with c(0) = 1 and c′(length) = 0."""
    root = np.sqrt(speed**2 + 4 * decay * diffusivity)
    up, down = (speed + root) / (2 * diffusivity), -2 * decay / (speed + root)

    def unscaled(x):
        return np.exp(down * x) - down / up * np.exp(down * length + up * (x - length))

    return unscaled(x) / unscaled(0)


def polarisation(peclet, share):
    """c at a membrane over c in the bulk, by film theory, where the permeate has (1 − share) c."""
    return 1 / (share * np.exp(-peclet) + 1 - share)
