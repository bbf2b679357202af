"""Round numbers for a ruler or a colour bar, and how they are written."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from dolfinx_ddpgd.core.arrays import Array

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def round_numbers(low: float, high: float, most: int) -> Array:
    """Evenly spaced round numbers from low to high, at least two, in about ``most`` steps."""
    size = high - low
    locator = MaxNLocator(most, steps=[1, 2, 5, 10], min_n_ticks=2)
    values = locator.tick_values(low, high)
    values = values[(values >= low - 1e-6 * size) & (values <= high + 1e-6 * size)]
    return np.where(abs(values) < 1e-9 * size, 0.0, values)


def power_of_ten(power: int) -> str:
    """A power of ten as text, such as 10⁻³."""
    return "10" + str(power).translate(_RAISED)


def plain(value: float) -> str:
    """A round number as text, with no exponent and no digits that rounding has added."""
    return np.format_float_positional(value, 12, fractional=False, trim="-").replace("-", "−")


def written(values: Array) -> list[str]:
    """Round numbers as text; all with powers of ten, if the greatest is very large or small."""
    if 1e-2 <= abs(values).max(initial=0) < 1e6:
        return [plain(each) for each in values]
    return [scientific(each) for each in values]


def scientific(value: float) -> str:
    """A round number as text, such as 2×10⁻⁵, or 10⁻⁵."""
    if value == 0:
        return "0"
    digits, power = f"{value:.11e}".split("e")
    factor = plain(float(digits))
    start = factor[:-1] if abs(float(digits)) == 1 else f"{factor}×"
    return start + power_of_ten(int(power))
