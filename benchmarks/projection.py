"""A projection, not a measurement: a 3D build with one subdomain on each of many ranks."""

import numpy as np

DOFS_ON_A_RANK = 50_000
# Assumptions. A sparse LU of 100,000 unknowns keeps only a few dozen ranks busy. A collective
# step unpickles an item from every rank, which takes far longer than the network's latency.
MOST_INTERFACE_SPEEDUP = 32
SECONDS_A_COLLECTIVE_AND_RANK = 2e-6
BYTES_A_SECOND = 1e9


def projected(figures):
    """A 3D build gives the costs of a dof, and one in many parts gives those of the coupling.

    These are the two large builds if they were run, and otherwise two small ones.
    """
    solid = _of(figures, "million") or _of(figures, "accounts_filter3d")
    coupled = _of(figures, "thousand") or _of(figures, "accounts_parts_80")
    set_up = _of(figures, "set_up")
    if not (solid and coupled and set_up):
        return {}
    result = {}
    for ranks in (10, 100, 1000):
        seconds = _repeated(set_up, "seconds", ranks) | _seconds(solid, coupled, ranks)
        result[f"projection_{ranks}_ranks_seconds"] = sum(seconds.values())
    share = DOFS_ON_A_RANK / solid["dofs"]
    return result | {
        **{f"projection_{name}_seconds": each for name, each in seconds.items()},
        **{
            f"projection_{k}_gigabytes": v for k, v in _repeated(set_up, "gigabytes", ranks).items()
        },
        "projection_subdomain_gigabytes": share * solid["gigabytes"],
    }


def power_law(serial):
    """The a and b of a·Sᵇ, fitted to the seconds that no rank is spared with S subdomains."""
    exponent, logarithm = np.polyfit(np.log(list(serial)), np.log(list(serial.values())), 1)
    return {"projection_serial_factor": np.exp(logarithm), "projection_serial_exponent": exponent}


def _repeated(set_up, unit, ranks):
    """What every rank spends on the mesh's cells, and on the dofs along interfaces and inlets."""
    growth = ranks * DOFS_ON_A_RANK / set_up["dofs"]
    return {
        "mesh": growth * set_up[f"cells_{unit}"],
        "surfaces": growth ** (2 / 3) * set_up[f"surfaces_{unit}"],
    }


def _seconds(solid, coupled, ranks):
    share, growth = DOFS_ON_A_RANK / solid["dofs"], ranks / coupled["subdomains"]
    return {
        "subdomain": share * (solid["problem_seconds"] + solid["subdomain_seconds"]),
        "interface": growth * coupled["interface_seconds"] / min(ranks, MOST_INTERFACE_SPEEDUP),
        "serial": growth * coupled["serial_seconds"],
        "communication": ranks * coupled["collectives"] * SECONDS_A_COLLECTIVE_AND_RANK
        + growth * coupled["gathered_bytes"] / BYTES_A_SECOND,
    }


def _of(figures, name):
    """The figures of one build, without its name."""
    pairs = ((key.removeprefix(f"{name}_"), key) for key in figures)
    return {short: figures[key] for short, key in pairs if short != key}
