"""A history as a Python script, or in words."""

import itertools
import pprint
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from napari_gfc.catalogue.operation import CHANNEL_ROLES
from napari_gfc.catalogue.parameters import Choice
from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.recipes.format import Entry, Recipe, upgraded
from napari_gfc.recipes.history import ancestry, edit_indices, entries_of, main_source
from napari_gfc.requests.channels import own_number

_CITATION = (
    "Beaini et al., “Fast and Optimal Laplacian Solver for Gradient-Domain Image Editing using "
    "Green Function Convolution”"
)


def as_python(recipe: Recipe) -> str:
    """Write a script that does what a recipe does, step by step, in the current viewer.

    Parameters
    ----------
    recipe : dict
        A result's ``metadata["napari_gfc"]``.

    Returns
    -------
    str
        The script. It takes the original images from the viewer by their names, and holds the
        masks and shapes itself.
    """
    entries = entries_of(upgraded(recipe))
    needed = {len(entries) - 1}
    for index in reversed(range(len(entries))):
        if index in needed and _is_replayable(entries[index]):
            needed.update(entries[index]["sources"].values())
    steps = [index for index in sorted(needed) if _is_replayable(entries[index])]
    # One variable serves all results that only the next step reads, so that they are freed.
    variables = dict.fromkeys(steps, "result")
    numbers = {index: number for number, index in enumerate(steps, 1)}
    for index in steps:
        for source in numbers.keys() & entries[index]["sources"].values():
            if numbers[source] + 1 < numbers[index]:
                variables[source] = f"step_{numbers[source]}"
    lines = [
        "import napari",
        "from napari_gfc import layers",
        "",
        "viewer = napari.current_viewer()",
    ]
    for index in steps:
        entry = entries[index]
        arguments = _layer_arguments(entries, entry, variables)
        arguments += [f"{name}={value!r}" for name, value in entry["parameters"].items()]
        inside = textwrap.indent("".join(f"{each},\n" for each in arguments), "    ")
        lines.append(f"{variables[index]} = layers.{entry['operation']}(\n{inside})")
        if index != steps[-1]:
            lines.append(f"{variables[index]}.name = {entry['name']!r}")
    return "\n".join([*lines, "viewer.add_layer(result)\n"])


def _is_replayable(entry: Entry) -> bool:
    """Whether this is a step, and was given no Python function."""
    if entry["kind"] != "edit":
        return False
    values = entry["parameters"].values()
    return not any(isinstance(value, dict) and "function" in value for value in values)


def _layer_arguments(entries: Sequence[Entry], edit: Entry, variables: dict[int, str]) -> list[str]:
    """A step's inputs as keywords. Other channels go into one list, with the step's own."""
    code = {role: _layer_code(entries, edit, role, variables) for role in edit["sources"]}
    if channels := [code.pop(role) for role in CHANNEL_ROLES if role in code]:
        main = OPERATIONS[edit["operation"]].main_role(code)
        channels.insert(own_number(edit["sources"]), code[main])
        code["channels"] = f"[{', '.join(channels)}]"
    return [f"{role}={expression}" for role, expression in code.items()]


def _layer_code(entries: Sequence[Entry], edit: Entry, role: str, variables: dict[int, str]) -> str:
    """The expression for the layer in one of a step's roles."""
    index, main = edit["sources"][role], main_source(edit)
    entry = entries[index]
    if entry["kind"] not in ("labels", "shapes"):
        return variables.get(index, f"viewer.layers[{entry['name']!r}]")
    arguments = [pprint.pformat(entry, width=88, sort_dicts=False)]
    if index != main:
        main_role = next(each for each, source in edit["sources"].items() if source == main)
        arguments.append(f"over={_layer_code(entries, edit, main_role, variables)}")
        if role in edit.get("placement", {}):
            arguments.append(f"placement={edit['placement'][role]!r}")
    inside = textwrap.indent("".join(f"{each},\n" for each in arguments), "    ")
    return f"layers.recorded_layer(\n{inside})"


def as_methods(recipe: Recipe) -> str:
    """Describe a history in a paragraph, for the methods section of a paper.

    Parameters
    ----------
    recipe : dict
        A result's ``metadata["napari_gfc"]``.

    Returns
    -------
    str
        The originals, and every step with its settings and what it found. Repeats of a step are
        counted.
    """
    entries = entries_of(upgraded(recipe, replayable=False))
    entries = ancestry(entries, len(entries) - 1)
    steps = [entries[index] for index in edit_indices(entries)]
    originals = [entry for entry in entries if entry["kind"] == "original"]
    versions = ", ".join(sorted({str(step["version"]) for step in steps if "version" in step}))
    groups = [
        (text, len(list(like)))
        for text, like in itertools.groupby(_in_words(entries, step) for step in steps)
    ]
    listed = "; ".join(
        f"({number}) {text}, {count} times" if count > 1 else f"({number}) {text}"
        for number, (text, count) in enumerate(groups, 1)
    )
    start = " and ".join(dict.fromkeys(_original_in_words(entry) for entry in originals))
    sentences = [
        f"The image was {f'made from {start}' if start else 'drawn'} with "
        f"{f'napari-gfc {versions}'.strip()}, which edits in the gradient domain ({_CITATION}).",
        f"The {'steps were' if len(steps) > 1 else 'one step was'}: {listed}.",
    ]
    sentences += _reports(steps, [count for _, count in groups])
    sentences += [
        f"“{entry['name']}” was changed between two of these steps, in a way that is not recorded."
        for entry in originals
        if "derived_from" in entry
    ]
    if any(OPERATIONS[step["operation"]].main_mask in step["sources"] for step in steps):
        sentences.append("Steps within a mask are local, and do not treat the image uniformly.")
    return " ".join(sentences)


def _reports(steps: Sequence[Entry], repeats: Sequence[int]) -> list[str]:
    """What the repairs found, by the number that each run of like steps has in the paragraph."""
    numbers = (number for number, count in enumerate(repeats, 1) for _ in range(count))
    summaries = (step.get("found", {}).get("summary") for step in steps)
    pairs = zip(numbers, summaries, strict=True)
    return list(dict.fromkeys(f"Step {n} reported: “{text}”" for n, text in pairs if text))


def tool_title(name: str, parameters: Mapping[str, Any]) -> str:
    """What the Editor calls an edit with these parameters."""
    operation = OPERATIONS[name]
    for tool in operation.tools:
        fixed = {key: value for key, value in (tool.fixed or {}).items() if operation.takes(key)}
        given = {key: parameters.get(key, operation.options[key].default) for key in fixed}
        if given == fixed and not tool.widget:
            return tool.title
    return name.replace("_", " ").capitalize()


def step_title(edit: Entry) -> str:
    """A step's name in a list."""
    if "region" not in edit:
        return tool_title(edit["operation"], edit["parameters"])
    middle = ", ".join(str((start + stop) // 2) for start, stop in edit["region"])
    tool = "Patch" if OPERATIONS[edit["operation"]].pasted else "Healing brush"
    return f"{tool} at ({middle})"


def settings_in_words(edit: Entry) -> str:
    """A step's parameters, without those that only say where things lie or that were left unset."""
    options, words = OPERATIONS[edit["operation"]].options, []
    for name, value in edit["parameters"].items():
        is_even_spacing = name == "spacing" and len(set(map(str, _as_list(value)))) == 1
        if name == "placement" or value is None or is_even_spacing:
            continue
        declared = options.get(name)
        if isinstance(declared, Choice) and isinstance(value, str):
            value = declared.choices.get(value, value).lower()
        label = declared.label.lower() if declared and declared.label else name.replace("_", " ")
        words.append(f"{label}: {_value_in_words(value)}")
    return ", ".join(words)


def _in_words(entries: Sequence[Entry], edit: Entry) -> str:
    text, main = edit["operation"].replace("_", " "), main_source(edit)
    operation = OPERATIONS[edit["operation"]]
    for role, index in edit["sources"].items():
        if role == operation.main_mask:
            text += " within a mask drawn by hand" if "region" in edit else " within a mask"
        elif index != main:
            text += f" with “{entries[index]['name']}” as {role.replace('_', ' ')}"
        elif role == operation.pasted:
            text += " from another part of the image"
    settings = settings_in_words(edit)
    text = f"{text} ({settings})" if settings else text
    return f"{text}, which changed nothing" if changed_nothing(entries, edit) else text


def changed_nothing(entries: Sequence[Entry], edit: Entry) -> bool:
    """Whether a step's result is its input, as far as the history can tell."""
    if edit.get("found", {}).get("changed") is False:
        return True
    before, after = entries[main_source(edit)].get("pixels", {}), edit.get("pixels", {})
    return "sha256" in after and before == after


def _original_in_words(entry: Entry) -> str:
    if (pixels := entry.get("pixels")) is None:
        return f"“{entry['name']}”"
    return f"“{entry['name']}” ({' × '.join(map(str, pixels['shape']))}, {pixels['dtype']})"


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _value_in_words(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, dict):
        return f"the Python function {value.get('function')}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value_in_words, value))}]"
    return f"{value:g}" if isinstance(value, float) else str(value)
