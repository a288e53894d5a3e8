"""Reading and writing the Parameters section of a numpydoc docstring."""

import inspect
import itertools
import re
import textwrap
from collections.abc import Mapping
from typing import NamedTuple

_HEADING = "Parameters\n----------\n"
_NEXT_SECTION = re.compile(r"\n\n(?=\w[\w ]*\n-{3,}\n)|\Z")
_ENTRY = re.compile(r"^(\w[\w, ]*) : (.*)\n((?: {4}.*\n?)+)", re.M)


class Entry(NamedTuple):
    """How one parameter is documented."""

    type: str
    text: str

    @classmethod
    def of(cls, shared: str) -> "Entry":
        """Read a declaration's ``type: text``."""
        return cls(*" ".join(shared.split()).split(": ", 1))

    @property
    def first_sentence(self) -> str:
        """The start of the text, without markup."""
        return re.split(r"(?<=\.) (?=[A-Z`\"])", self.text)[0].replace("`", "")


def split(docstring: str) -> tuple[str, dict[str, Entry], str]:
    """Return what stands before the Parameters section, its entries by name, and the rest."""
    text = inspect.cleandoc(docstring)
    head, rest = _NEXT_SECTION.split(text, maxsplit=1)
    if not rest.startswith(_HEADING):
        return head, {}, rest
    section, rest = _NEXT_SECTION.split(rest, maxsplit=1)
    entries = {
        name: Entry(kind, " ".join(words.split()))
        for names, kind, words in _ENTRY.findall(section)
        for name in names.split(", ")
    }
    return head, entries, rest


def join(head: str, entries: Mapping[str, Entry], rest: str) -> str:
    """Undo `split`. Neighbours with the same entry share it."""
    lines = []
    for entry, names in itertools.groupby(entries, entries.__getitem__):
        lines.append(f"{', '.join(names)} : {entry.type}")
        lines += ["    " + line for line in textwrap.wrap(entry.text, 92, break_on_hyphens=False)]
    return "\n\n".join(filter(None, [head, _HEADING + "\n".join(lines), rest]))
