"""The cards of an Abaqus input file that make up its mesh. Nothing in the file is run."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from dolfinx_ddpgd.core.errors import InputError, listing

from .files import content_of, damaged, decoded

_MESH = ("NODE", "ELEMENT", "NSET", "ELSET", "SURFACE")
# These make or move nodes and elements, so a mesh that is read without them is wrong.
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "IMPORT")
_FIELD = re.compile(r'(?:"[^"]*"|[^,"])+')


@dataclass
class Card:
    """A keyword line and the data lines below it.

    Attributes:
        keyword: In capitals, without its star and spaces.
        options: The values by their names in capitals; "" for an option that has none.
        lines: The data, without comments and blank lines.
        in_part: Whether it is inside a part or an instance, whose names are their own.
    """

    keyword: str
    options: dict[str, str]
    lines: list[str] = field(default_factory=list)
    in_part: bool = False


@dataclass
class Deck:
    """The mesh of a file with no parts, or of its one instance.

    Attributes:
        cards: The nodes, elements, sets and surfaces.
        instance: The name of the instance, or "".
        placement: The instance's data lines: a shift, and then a rotation.
        last_keyword: That of the last card in the file, of whatever kind.
    """

    cards: list[Card]
    instance: str
    placement: list[str]
    last_keyword: str

    def placed(self, points: np.ndarray) -> np.ndarray:
        """Points of the part where the instance puts them."""
        if not self.placement:
            return points
        shift, *turns = (np.array(fields(line), dtype=float) for line in self.placement)
        points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        points = points + np.pad(shift, (0, 3 - len(shift)))
        for turn in turns:
            start, axis = turn[:3], turn[3:6] - turn[:3]
            rotation = Rotation.from_rotvec(axis / np.linalg.norm(axis) * turn[6], degrees=True)
            points = start + rotation.apply(points - start)
        return points


def fields(line: str) -> list[str]:
    """What lies between the commas of a line, without quotes."""
    return [each.strip().replace('"', "") for each in _FIELD.findall(line) if each.strip()]


def read_deck(path: Path) -> Deck:
    """The cards of the mesh in a file and in those that it includes."""
    cards = _cards(path)
    instances = [card for card in cards if card.keyword == "INSTANCE"]
    parts = [card.options["NAME"] for card in cards if card.keyword == "PART"]
    bodies = [card.options["NAME"] for card in instances] or parts
    if len(bodies) > 1:
        raise InputError(
            f"It has several parts or instances ({listing(bodies, most=6)}), which share no nodes. "
            "Merge their meshes into one part; in Abaqus/CAE, use Merge/Cut Instances."
        )
    used = instances[0].options["PART"] if instances else "".join(parts)
    kept, opened = [], []
    for card in cards:
        if card.keyword in ("PART", "ASSEMBLY", "INSTANCE"):
            opened.append(card)
        elif opened and card.keyword == f"END{opened[-1].keyword}":
            opened.pop()
        inside = opened[-1].keyword if opened else ""
        if inside == "PART" and opened[-1].options["NAME"].upper() != used.upper():
            continue
        card.in_part = inside in ("PART", "INSTANCE")
        _check_plain(card)
        # Nodes and elements beside a part are reference points and connectors.
        is_stray = bool(bodies) and not card.in_part and card.keyword in ("NODE", "ELEMENT")
        if card.keyword in _MESH and not is_stray:
            kept.append(card)
    if opened:
        raise damaged(f"*{opened[-1].keyword} has no end")
    return Deck(kept, "".join(bodies), instances[0].lines if instances else [], cards[-1].keyword)


def _check_plain(card: Card) -> None:
    is_curvilinear = card.keyword == "NODE" and card.options.get("SYSTEM", "R").upper() != "R"
    is_combined = card.keyword == "SURFACE" and {"COMBINE", "CROP"} & set(card.options)
    is_empty_system = card.keyword == "SYSTEM" and not card.lines
    if (card.keyword in _GENERATORS and not is_empty_system) or is_curvilinear or is_combined:
        raise InputError(
            f"It computes part of its mesh, in *{', '.join([card.keyword, *card.options])}. List "
            "every node, element and surface; Abaqus/CAE does so if it imports the file and writes "
            "it again."
        )


def _cards(path: Path) -> list[Card]:
    cards = [Card("", {})]
    for line, is_cut in _lines(path, path.absolute().parent, set()):
        if line.startswith("*"):
            cards.append(_card(line))
        else:
            cards[-1].lines.append(line)
        # The format has no end mark, and half a number is a number.
        if is_cut and any(each.startswith(cards[-1].keyword) for each in _MESH):
            raise InputError(
                f"It may be truncated: it stops within a line of *{cards[-1].keyword}. Copy it "
                "again; if it is whole, end its last line."
            )
    return cards


def _card(line: str) -> Card:
    keyword, *options = fields(line)
    pairs = (each.partition("=") for each in options)
    named = {name.strip().upper(): value.strip() for name, _, value in pairs}
    return Card("".join(keyword[1:].upper().split()), named)


def _lines(path: Path, folder: Path, seen: set[Path]) -> Iterator[tuple[str, bool]]:
    """The lines of a file and of those it includes, and whether its file ends within each."""
    seen.add(path.resolve())
    text = decoded(content_of(path)).rstrip("\x1a")
    if "\0" * 8 in text:
        raise damaged("part of it is overwritten with zeros")
    lines = re.split(r"\r\n?|\n", text)
    keyword = ""
    for number, line in enumerate(map(str.strip, lines), start=1):
        if not line or line.startswith("**"):
            continue
        if not line.startswith("*") and not keyword:
            yield line, number == len(lines)
            continue
        keyword += line
        following = lines[number].lstrip() if number < len(lines) else ""
        if keyword.endswith(",") and re.match(r"(?i)[a-z][\w ]*=|generate|internal", following):
            continue
        card = _card(keyword)
        if card.keyword != "INCLUDE":
            yield keyword, number == len(lines) and "INPUT" not in card.options
        if "INPUT" in card.options and card.keyword in ("INCLUDE", *_MESH):
            yield from _lines(_included(card.options["INPUT"], folder, seen), folder, seen)
        keyword = ""


def _included(name: str, folder: Path, seen: set[Path]) -> Path:
    """The path of an included file. A mesh from elsewhere must not open just any of the user's."""
    path = (folder / name.replace("\\", "/")).resolve()
    if not path.is_relative_to(folder.resolve()):
        raise InputError(
            f"It includes {name!r}, which is outside its folder. Copy that file into the folder, "
            "and include it from there."
        )
    if not path.is_file():
        raise InputError(f"It includes {name!r}, which is missing. Keep the files side by side.")
    if path in seen:
        raise InputError(f"It includes {name!r} twice, or in a circle. Include each file once.")
    return path
