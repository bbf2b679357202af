"""Rulers along the edges of a box, which give a picture's true size however it is stretched.

They are laid out on *paper*: a plane with x to the right and y upwards, in any unit.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from dolfinx_ddpgd.core.arrays import Array

from .ticks import plain, power_of_ten, round_numbers

_LETTER = 0.62  # the width of a digit, in heights of the font
_OUTWARDS = np.array([-0.6, -1.0])  # rulers lie below the box, or else to its left


@dataclass(frozen=True)
class Inscription:
    """A line of text on paper, with its centre, and its angle in degrees from the horizontal."""

    text: str
    centre: Array
    angle: float = 0.0

    def reach(self, font: float) -> Array:
        """Half the width and half the height of the box that it takes, at a size of font."""
        cos, sin = abs(np.cos(np.radians(self.angle))), abs(np.sin(np.radians(self.angle)))
        return font / 2 * np.array([[cos, sin], [sin, cos]]) @ (_LETTER * len(self.text), 1)


@dataclass
class Rulers:
    """What to draw on paper: the two ends of each stroke, and the numbers and the axes' names."""

    strokes: list[Array] = field(default_factory=list)
    inscriptions: list[Inscription] = field(default_factory=list)


def lay_rulers(
    low: Array, high: Array, stretch: Array, to_paper: Callable[[Array], Array], font: float
) -> Rulers:
    """A ruler for each axis of a box, along that edge on its silhouette which is below or left.

    Args:
        low: The lower corner of the box.
        high: Its upper corner.
        stretch: The factor by which each axis is drawn longer. The axis's name states it.
        to_paper: The affine map from rows of points to the paper, with that stretch.
        font: The height of the text on the paper.
    """
    corners = np.array(list(product(*zip(low, high, strict=True))))
    rulers, sizes = Rulers(), np.maximum(abs(low), abs(high))
    for axis, unit in enumerate(np.eye(len(low))):
        span = np.diff(to_paper(np.array([low, low + unit * (high - low)])), axis=0)[0]
        length = float(np.linalg.norm(span))
        if length < font:  # seen from its end, or too thin to label
            continue
        outward = span[::-1] * (1, -1) / length
        outward *= 1 if outward @ _OUTWARDS > 0 else -1
        corner = corners[(to_paper(corners) @ outward).argmax()]
        start = to_paper((corner + unit * (low - corner))[None])[0] + 0.4 * font * outward
        rulers.strokes.append(np.array([start, start + span]))

        power = _power(sizes[stretch == stretch[axis]].max())
        room = font * (abs(span) / length) @ (5.5, 2.2)
        depth = 0.0
        for value in round_numbers(low[axis], high[axis], int(np.clip(length / room, 1, 10))):
            foot = start + (value - low[axis]) / (high - low)[axis] * span
            rulers.strokes.append(np.array([foot, foot + 0.35 * font * outward]))
            text = plain(value / 10.0**power)
            half = Inscription(text, foot).reach(font) @ abs(outward)
            number = Inscription(text, foot + (0.65 * font + half) * outward)
            if not any(_collide(number, each, font) for each in rulers.inscriptions):
                rulers.inscriptions.append(number)
            depth = max(depth, 2 * half)

        centre = start + span / 2 + (depth + 1.6 * font) * outward
        angle = 90 - (90 - np.degrees(np.arctan2(span[1], span[0])) + 1e-6) % 180
        name = _name(axis, power, stretch[axis])
        rulers.inscriptions.append(Inscription(name, centre, angle if len(name) > 1 else 0.0))
    return rulers


def _power(size: float) -> int:
    """The power of ten to count in: a multiple of three, so that metres become mm or µm."""
    return 0 if 0.1 <= size < 1e4 else 3 * int(np.floor(np.log10(2.5 * size) / 3))


def _name(axis: int, power: int, stretch: float) -> str:
    unit = f" / {power_of_ten(power)}" if power else ""
    return "xyz"[axis] + unit + (f", stretched {stretch:g}×" if stretch != 1 else "")


def _collide(first: Inscription, second: Inscription, font: float) -> bool:
    reach = first.reach(font) + second.reach(font)
    return bool((abs(first.centre - second.centre) < reach).all())
