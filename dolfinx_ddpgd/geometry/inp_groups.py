"""The sets and surfaces of an Abaqus input file, as groups of cells and facets."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .blocks import Block
from .files import damaged
from .inp_deck import Card, Deck, fields
from .inp_elements import Elements


class _Key(NamedTuple):
    """What tells one set or surface from the others. Abaqus ignores the case of names."""

    kind: str
    in_part: bool
    name: str


class _Term(NamedTuple):
    """Part of a set or surface: a table of labels, a block of elements or another set.

    Attributes:
        source: The name of the table, the index of the block, or the other set.
        face: For a surface, which face of the elements it takes.
    """

    source: "str | int | _Key"
    face: str = ""


class Sets:
    """The sets and surfaces of a deck. meshio looks up the labels in them, as `tables`.

    Args:
        deck: The cards.
        blocks: Those of its cards that hold the elements which are read.
        is_complete: Whether these are all its elements, so that every label must be found.
    """

    def __init__(self, deck: Deck, blocks: list[Card], is_complete: bool) -> None:
        self._deck, self._is_complete = deck, is_complete
        self._terms: dict[_Key, list[_Term]] = defaultdict(list)
        self._spellings: dict[_Key, str] = {}
        self._tables: dict[str, tuple[str, np.ndarray, bool]] = {}
        indices = {id(card): index for index, card in enumerate(blocks)}
        for card in deck.cards:
            if card.keyword == "ELEMENT" and "ELSET" in card.options:
                own = [_Term(indices[id(card)])] if id(card) in indices else []
                self._define(card, "ELSET", "ELSET").extend(own)
            elif card.keyword == "NODE" and "NSET" in card.options:
                labels = [line.partition(",")[0] for line in card.lines]
                self._define(card, "NSET", "NSET").extend(self._listed(card, "NSET", labels))
            elif card.keyword in ("NSET", "ELSET"):
                self._add_set(card)
            elif card.keyword == "SURFACE":
                self._add_surface(card)

    def tables(self) -> Iterator[str]:
        """The lines that give meshio each list of labels as a set of its own."""
        for name, (kind, labels, _) in self._tables.items():
            yield f"*{kind}, {kind}={name}"
            yield ",".join(map(str, labels.tolist()))

    def grouped(self, blocks: list[Block], mesh: Any) -> list[Block]:
        """The blocks with their groups, and further blocks for the faces of surfaces.

        Args:
            blocks: The elements, with no groups yet.
            mesh: What meshio has read, with the `tables`.
        """
        elements = Elements(blocks)
        found: dict[Any, np.ndarray] = dict(enumerate(elements.ranges))
        for name, (kind, labels, is_exact) in self._tables.items():
            if kind == "NSET":
                found[name] = mesh.point_sets[name]
                continue
            pairs = zip(elements.ranges, mesh.cell_sets[name], strict=True)
            found[name] = np.concatenate([indices[rows] for indices, rows in pairs])
            if len(found[name]) > len(labels):
                raise damaged("two elements have the same label")
            if len(found[name]) < len(labels) and is_exact and self._is_complete:
                raise damaged("a set lists elements that it does not have")

        def members(source: Any, kind: str) -> np.ndarray:
            if source not in found:
                if source not in self._terms:
                    raise damaged(f"it uses the set {source.name!r}, but does not define it")
                found[source] = np.zeros(0, dtype=int)  # a set may list itself
                parts = [members(term.source, source.kind) for term in self._terms[source]]
                found[source] = np.unique(np.concatenate([found[source], *parts]))
            is_of_elements = isinstance(source, _Key) and (source.kind, kind) == ("ELSET", "NSET")
            return elements.nodes(found[source]) if is_of_elements else found[source]

        faces: list[Block] = []
        for kind in ("ELSET", "SURFACE", "NSET"):
            for key, name in self._names(kind).items():
                if kind == "ELSET":
                    elements.tag(name, members(key, kind))
                elif kind == "SURFACE":
                    for source, face in self._terms[key]:
                        faces += elements.faces(name, members(source, "ELSET"), face)
                elif name.upper() not in elements.boundary_names(faces):
                    faces += elements.faces_among(name, members(key, kind))
        return blocks + faces

    def _names(self, kind: str) -> dict[_Key, str]:
        """The names of the sets of a kind. A part's has its instance's before it if need be."""
        return {
            key: f"{self._deck.instance}.{name}"
            if key.in_part and key._replace(in_part=False) in self._terms
            else name
            for key, name in self._spellings.items()
            if key.kind == kind
        }

    def _define(self, card: Card, kind: str, option: str) -> list[_Term]:
        """The terms so far of the set that a card adds to."""
        name = card.options[option]
        key = _Key(kind, card.in_part, name.upper())
        # Abaqus/CAE makes sets such as _inlet_S1 for its own use.
        if not ("INTERNAL" in card.options and name.startswith("_")):
            self._spellings.setdefault(key, name)
        return self._terms[key]

    def _add_set(self, card: Card) -> None:
        kind = card.keyword
        terms = self._define(card, kind, kind)
        if kind == "NSET" and "ELSET" in card.options:
            terms += self._listed(card, "ELSET", [card.options["ELSET"]])
        elif "GENERATE" in card.options:
            for line in card.lines:
                first, last, step = [*map(int, fields(line)), 1][:3]
                labels = range(first, last + 1, step)
                if len(labels) > self._most_labels:
                    raise damaged(f"the range {line!r:.60} is far longer than the mesh")
                terms += self._listed(card, kind, list(map(str, labels)))
        else:
            terms += self._listed(
                card, kind, [each for line in card.lines for each in fields(line)]
            )

    def _add_surface(self, card: Card) -> None:
        kind = card.options.get("TYPE", "ELEMENT").upper()
        rows = [fields(line) for line in card.lines]
        if kind == "NODE":
            nodes = self._listed(card, "NSET", [row[0] for row in rows])
            self._define(card, "NSET", "NAME").extend(nodes)
        elif kind == "ELEMENT":
            by_face = defaultdict(list)
            for entry, *face in rows:
                by_face["".join(face[:1]).upper()].append(entry)
            terms = self._define(card, "SURFACE", "NAME")
            for side, entries in by_face.items():
                terms += [t._replace(face=side) for t in self._listed(card, "ELSET", entries)]

    def _listed(self, card: Card, kind: str, entries: list[str]) -> list[_Term]:
        """The terms for a card's labels and names of sets, which may start with the instance's."""
        prefix = f"{self._deck.instance}.".upper()
        terms, labels = [], []
        for entry in (each.strip().upper() for each in entries):
            in_part = card.in_part or "INSTANCE" in card.options or entry.startswith(prefix)
            entry = entry.removeprefix(prefix)
            if not entry.isdecimal():
                terms.append(_Term(_Key(kind, in_part, entry)))
            elif in_part or not self._deck.instance:
                labels.append(int(entry))
        distinct = np.unique(np.array(labels, dtype=np.int64))
        is_exact = "GENERATE" not in card.options
        if kind == "NSET" and not is_exact:
            distinct = np.intersect1d(distinct, self._node_labels)
        if len(distinct):
            name = f"table{len(self._tables)}"
            self._tables[name] = kind, distinct, is_exact
            terms.append(_Term(name))
        return terms

    @cached_property
    def _node_labels(self) -> np.ndarray:
        cards = [card for card in self._deck.cards if card.keyword == "NODE"]
        return np.array([int(line.partition(",")[0]) for card in cards for line in card.lines])

    @property
    def _most_labels(self) -> int:
        """A bound on a generated range, which may have gaps, so that it fits in memory."""
        return 10**6 + 100 * len(self._node_labels)
