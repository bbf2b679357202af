"""A projection, not a measurement: a build with one subdomain on each of many ranks."""

import re

import numpy as np


def projected(figures):
    """T(S) = one subdomain's work + a·Sᵇ for rank 0's own, with a and b fitted by least squares."""
    matches = (re.fullmatch(r"growth_parts_(\d+)_serial_seconds", key) for key in figures)
    serial = {int(match[1]): figures[match[0]] for match in matches if match}
    if not serial or "growth_dofs_9x_build_seconds" not in figures:
        return {}
    exponent, logarithm = np.polyfit(np.log(list(serial)), np.log(list(serial.values())), 1)
    local = figures["growth_dofs_9x_build_seconds"] / 2
    result = {
        "projection_subdomain_seconds": local,
        "projection_serial_factor": np.exp(logarithm),
        "projection_serial_exponent": exponent,
    }
    for ranks in (10, 100, 1000):
        result[f"projection_{ranks}_ranks_seconds"] = local + np.exp(logarithm) * ranks**exponent
    return result
