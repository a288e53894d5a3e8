"""The other inputs of a history, as the option ``--with`` names them."""

from collections.abc import Sequence

from napari_gfc.catalogue.parameters import Role
from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.recipes.format import Entry


def entry_for(key: str, entries: Sequence[Entry]) -> int | None:
    """The entry that a key means: a role of the last step, a name, or a role with one entry."""
    if key in entries[-1]["sources"]:
        return entries[-1]["sources"][key]
    if named := [index for index, entry in enumerate(entries[:-1]) if entry["name"] == key]:
        return named[-1]
    in_role = {entry["sources"][key] for entry in entries if key in entry.get("sources", ())}
    return in_role.pop() if len(in_role) == 1 else None


def role_for(key: str, entries: Sequence[Entry]) -> Role:
    """The role in which the history first uses the entry that a key means."""
    index = entry_for(key, entries)
    uses = (
        OPERATIONS[entry["operation"]].all_roles[role]
        for entry in entries
        if entry["kind"] == "edit"
        for role, source in entry["sources"].items()
        if source == index
    )
    return next(uses, Role())
