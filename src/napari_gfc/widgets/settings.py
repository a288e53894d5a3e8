"""Controls for the parameters that a step of a history was made with."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from magicgui import widgets

from napari_gfc.catalogue.parameters import Choice, Limits, Number, Parameter, StackAxis
from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.recipes.format import Entry
from napari_gfc.widgets import controls
from napari_gfc.widgets.mouse import guard_wheel
from napari_gfc.widgets.panel import CLOSE_SPACING, form_of


class StepSettings:
    """A step's controls. Only changed values are read, so that no recorded value is rounded."""

    def __init__(self, changed: Callable[[], None]) -> None:
        self.panel: Any = widgets.Container(name="", labels=False)
        self.panel.margins = (0, 0, 0, 0)
        self._changed, self._form = changed, form_of([])
        self.controls: dict[str, Any] = {}
        self._recorded: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        return self.controls[name]

    def show(self, step: Entry | None) -> None:
        """Show the controls of a step, set as it was made."""
        self.controls = {}
        for declared in _adjustable(step) if step else ():
            value = step["parameters"].get(declared.name, declared.default) if step else None
            self.controls[declared.name] = control = _control(declared, value)
            control.changed.connect(self._changed)
        self._recorded = {name: control.value for name, control in self.controls.items()}
        self._form.hide()
        self._form.deleteLater()
        self._form = form_of(list(self.controls.values()), CLOSE_SPACING)
        guard_wheel(self._form)
        self.panel.native.layout().addWidget(self._form)

    def changes(self) -> dict[str, Any]:
        """The parameters that differ from the recorded ones. `None` is the default."""
        return {
            name: getattr(control, "argument", control.value)
            for name, control in self.controls.items()
            if control.value != self._recorded[name]
        }


class _Numbers(widgets.LineEdit):
    """One number, or several with commas between."""

    @property
    def argument(self) -> Any:
        try:
            numbers = [float(part) for part in self.value.split(",")]
        except ValueError:
            raise ValueError(f"“{self.label}” is {self.value!r}; it must be numbers.") from None
        return numbers[0] if len(numbers) == 1 else numbers


def _adjustable(step: Entry) -> list[Parameter]:
    """The options that have a control, or that the step has set, and that still apply."""
    operation = OPERATIONS[step["operation"]]
    fixed = {
        extra.name
        for name, role in operation.roles.items()
        for extra in role.extras
        if name not in step["sources"] or "region" in step  # A stroke's region fits its mask.
    }
    return [
        each
        for each in operation.options.values()
        if each.name in operation.offered.keys() - fixed
        and not isinstance(each, StackAxis)
        and (each.label or each.name in step["parameters"])
    ]


def _control(declared: Parameter, value: Any) -> Any:
    declared = replace(
        declared, label=declared.label or declared.name.replace("_", " ").capitalize()
    )
    if isinstance(declared, Limits) or (isinstance(declared, Number) and declared.several):
        text = ", ".join(map(str, value if isinstance(value, list) else [value]))
        return _Numbers(name=declared.name, label=declared.label, tooltip=declared.help, value=text)
    if isinstance(declared, Number | Choice) and not isinstance(value, int | float):
        declared = replace(declared, start=value or declared.start)
    with contextlib.suppress(TypeError, ValueError):  # A script may have set what no control can.
        control = controls.for_option(declared)
        if isinstance(value, int | float):
            if isinstance(declared, Number):
                value = min(value, controls.LARGEST_AUTOMATIC)
                control.min, control.max = min(control.min, value), max(control.max, value)
            control.value = value
        return control
    return widgets.Label(name=declared.name, label=declared.label, value=type(value).__name__)
