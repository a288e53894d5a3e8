"""What the widgets of one viewer share: which layer came from which, and undo and redo."""

import contextlib
import itertools
import weakref
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import psutil
from app_model.types import KeyCode, KeyMod
from napari.components import LayerList
from napari.layers import Image, Labels, Layer, Shapes
from napari.utils.events import EmitterGroup, Event

from napari_gfc.catalogue.operation import CHANNEL_ROLES
from napari_gfc.layers.calls import EDITED, Outcome
from napari_gfc.layers.changes import Change, DataChange, LayerChange, PatchChange, selection_kept
from napari_gfc.layers.channels import channels_among, is_translucent
from napari_gfc.layers.placing import TEMPORARY
from napari_gfc.recipes.format import KEY
from napari_gfc.recipes.history import edit_indices, renamed

UNDO_KEY = KeyMod.CtrlCmd | KeyCode.KeyZ  # Ctrl, but ⌘ on a Mac.
REDO_KEY = KeyMod.CtrlCmd | KeyMod.Shift | KeyCode.KeyZ

_SHARE_OF_MEMORY = 0.125  # What undo may hold. Beyond it the oldest actions are forgotten.
_WORKSPACES: dict[int, "Workspace"] = {}


class Action(NamedTuple):
    """What one press of the undo key takes back."""

    title: str
    changes: Sequence[Change]


class Workspace:
    """The state of the editing in one viewer. It is used on the GUI thread only.

    An image and the results made from it are a family. Only results are ever changed in place.

    Attributes
    ----------
    events : EmitterGroup
        ``changing`` and ``changed`` come before and after each action, undo and redo.
        ``superseded`` says that further edits should use the layer ``new`` instead of ``old``.
        ``message`` has a ``text`` for the user. ``previewing`` has the ``owner`` of a new preview.
    in_place : bool
        Whether Apply changes a result, instead of adding another.
    tool, settings
        The title of the tool that the last Editor had, and each tool's settings, by its title.
    """

    def __init__(self, layers: LayerList) -> None:
        names = ("changing", "changed", "superseded", "message", "previewing", "in_place")
        self.layers, self.events = layers, EmitterGroup(self, **dict.fromkeys(names, Event))
        self.in_place, self.tool = False, ""
        self.settings: dict[str, dict[str, Any]] = {}
        self.undoable: list[Action] = []
        self.redoable: list[Action] = []
        self._families: weakref.WeakKeyDictionary[Layer, object] = weakref.WeakKeyDictionary()
        self._results: weakref.WeakSet[Layer] = weakref.WeakSet()
        self._own_pixels: weakref.WeakSet[Layer] = weakref.WeakSet()
        self._saved: weakref.WeakKeyDictionary[Layer, tuple[Path, int]] = (
            weakref.WeakKeyDictionary()
        )
        self._busy: dict[int, bool] = {}
        self._waiting: deque[Callable[[], object]] = deque()
        self._acting = False
        layers.events.inserted.connect(self._layer_inserted)
        layers.events.removed.connect(self._layer_removed)

    @classmethod
    def of(cls, viewer: Any) -> "Workspace":
        """The viewer's workspace. The first call binds the keys for undo and redo, if free."""
        if (workspace := _WORKSPACES.get(id(viewer))) is None:
            workspace = _WORKSPACES[id(viewer)] = cls(viewer.layers)
            weakref.finalize(viewer, _WORKSPACES.pop, id(viewer))
            for key, act in ((UNDO_KEY, workspace.undo), (REDO_KEY, workspace.redo)):
                with contextlib.suppress(ValueError):
                    viewer.bind_key(key, lambda _, act=act: act())
        return workspace

    def family(self, layer: Layer) -> list[Layer]:
        """The viewer's layers that are versions of the same image, from the bottom up."""
        key = self._families.get(layer, layer)
        return [each for each in self.layers if self._families.get(each, each) is key]

    def relate(self, layer: Layer, other: Layer) -> None:
        """Make a layer a version of the same image as another."""
        self._families[layer] = self._families.setdefault(other, object())

    def current(self, layer: Layer) -> Layer:
        """The latest version of an image, which is the topmost of its family."""
        return (self.family(layer) or [layer])[-1]

    def is_result(self, layer: Layer) -> bool:
        """Whether a widget made this layer."""
        return layer in self._results

    def may_change(self, layer: Layer) -> bool:
        """Whether this is a result in the viewer whose array no other code has set."""
        return layer in self._own_pixels and layer in self.layers and KEY in layer.metadata

    def channels(self, layer: Layer) -> list[Layer]:
        """A layer and the other channels of its image: their latest versions, if it is one."""
        end = -1 if self.current(layer) is layer else 0
        own = self.family(layer)
        versions = [
            each
            for each in self.layers
            if each is layer or (each not in own and self.family(each)[end] is each)
        ]
        return channels_among(layer, versions)

    def is_composite(self, layer: Layer) -> bool:
        """Whether a new version must take this layer's place, as this layer would show through."""
        return is_translucent(layer) or len(self.channels(layer)) > 1

    def keep(self, title: str, outcomes: Sequence[Outcome], *, in_place: bool) -> list[Layer]:
        """Put results in the viewer, as one action. Returns the layers that hold them."""
        with self._action(title) as changes:
            for outcome in outcomes:
                main = outcome.call.main
                # Another edit may have changed the layer while this one ran.
                same = self._is_edit(outcome) and self.may_change(main)
                same = same and main.metadata[KEY] is outcome.call.request.main.recipe
                same = same and outcome.call.template.suits(main)
                if same and (in_place or outcome.patch):
                    changes.append(self._overwrite(main, outcome))
                else:
                    suffix = EDITED if in_place and self._is_edit(outcome) else ""
                    changes.append(self._add(outcome.whole(), main, suffix))
        return [change.layer for change in changes]

    def revise(self, title: str, revised: Sequence[tuple[Layer, Outcome]]) -> list[Layer]:
        """Give layers the results of their changed histories, as one action."""
        with self._action(title) as changes:
            for layer, outcome in revised:
                # A layer from a file keeps its place too. Neither its array nor the file changes.
                is_ours = self.may_change(layer) or (layer.source.path and layer in self.layers)
                fits = is_ours and outcome.call.template.suits(layer)
                if fits and layer.multiscale == isinstance(outcome.data, list):
                    changes.append(DataChange(layer, outcome.data, outcome.recipe, outcome.found))
                    changes[-1].swap()
                else:
                    changes.append(self._add(outcome, layer, EDITED))
        return [change.layer for change in changes]

    def remember_saved(self, layers: Sequence[Layer], path: Path) -> None:
        """Note the file that these channels of an image were saved to."""
        if len(layers) == len(self.channels(layers[0])):  # One channel alone is only a copy.
            self._saved[layers[0]] = path, len(layers)

    def saved_path(self, layers: Sequence[Layer]) -> Path | None:
        """The file that these channels, or earlier versions of them, were last saved to."""
        up_to_this = itertools.dropwhile(lambda e: e is not layers[0], self.family(layers[0])[::-1])
        noted = (self._saved.get(each) for each in up_to_this)
        return next((each[0] for each in noted if each and each[1] == len(layers)), None)

    def set_in_place(self, in_place: bool) -> None:
        """Choose for all widgets whether Apply changes a result."""
        self.in_place = in_place
        self.events.in_place()

    def undo(self) -> None:
        """Take back the last action, once the strokes before it are done."""
        self._step(self.undoable, self.redoable, "undo", "Undid")

    def redo(self) -> None:
        """Do again what was undone last."""
        self._step(self.redoable, self.undoable, "redo", "Redid")

    def forget(self) -> None:
        """Give up all undo and redo, and so the pixels that they hold."""
        self.undoable.clear()
        self.redoable.clear()

    def set_busy(self, owner: object, busy: bool, *, brief: bool = False) -> None:
        """Mark the layers as in use by `owner`. Undo waits for `brief` work, such as a stroke."""
        self._busy.pop(id(owner), None)
        if busy:
            self._busy[id(owner)] = brief
        while self._waiting and not self._busy:
            self._waiting.popleft()()

    @property
    def is_busy(self) -> bool:
        """Whether an edit or a stroke is being computed."""
        return bool(self._busy)

    @property
    def is_retouching(self) -> bool:
        """Whether a stroke is being computed."""
        return any(self._busy.values())

    @property
    def is_changing(self) -> bool:
        """Whether an action, an undo or a redo is changing the layers at this moment."""
        return self._acting

    def drop_waiting(self) -> None:
        """Forget the strokes and undos that wait for the running work."""
        self._waiting.clear()

    def when_idle(self, act: Callable[[], object]) -> None:
        """Act now, or in turn when the running work has ended."""
        self._waiting.append(act)
        self.set_busy(None, False)

    @staticmethod
    def _is_edit(outcome: Outcome) -> bool:
        return outcome.call.template.yields == "intensities" and outcome.call.main is not None

    def _overwrite(self, layer: Layer, outcome: Outcome) -> Change:
        # The input ceases to exist, and a replay must not take the layer for it.
        earlier = f"{layer.name}, step {len(edit_indices(outcome.recipe['history']))}"
        names = {r: earlier if e is layer else e.name for r, e in outcome.call.layers.items()}
        # Channels that are repaired together are overwritten together.
        names |= {r: f"{names[r]}, before {earlier}" for r in names.keys() & CHANNEL_ROLES}
        recipe = renamed(outcome.recipe, names)
        change: Change = DataChange(layer, outcome.data, recipe, outcome.found)
        if outcome.patch:
            change = PatchChange(layer, outcome.patch, outcome.data, recipe)
        change.swap()
        return change

    def _add(self, outcome: Outcome, old: Layer, suffix: str = "") -> Change:
        # It is shown once it is in the viewer, which can compute a lazy plane in the background.
        is_lazy = outcome.call.request.main.lazy
        new, visible = outcome.layer(suffix, visible=not is_lazy), True
        change = LayerChange(self.layers, new, len(self.layers))
        is_map = outcome.call.template.yields in ("fractions", "labels")
        if is_version := self._is_edit(outcome):
            if old in self.layers and self.is_composite(old):
                family = self.family(old)
                change.index = self.layers.index(family[-1]) + 1
                change.replaced = [each for each in family if each.visible]
                shown = [e for c in self.channels(old) for e in self.family(c) if e.visible]
                visible = bool(change.replaced) or not shown  # A hidden channel stays hidden.
            self.relate(new, old)
        elif isinstance(mask := outcome.call.mask_layer, Labels | Shapes) and is_map:
            old, is_version, is_map = mask, True, False  # A matte is a better version of its mask.
            change.replaced = [each for each in self.family(mask) if each.visible]
            self.relate(new, mask)
        elif outcome.call.template.yields == "cut-out":  # Its inputs would show through it.
            inputs = (each for one in outcome.call.layers.values() for each in self.family(one))
            change.replaced = [each for each in inputs if each.visible]
        self._results.add(new)
        self._own_pixels.add(new)
        new.events.data.connect(self._data_replaced)
        change.swap()
        if new.visible != visible:
            new.visible = visible
        if not is_map and outcome.call.template.yields != "correction":
            self.events.superseded(old=old if is_version else None, new=new)
        return change

    @contextlib.contextmanager
    def changing(self) -> Iterator[None]:
        """Tell the widgets that we are changing the layers, and that the user is not."""
        self.events.changing()
        self._acting = True
        try:
            yield
        finally:
            self._acting = False
            self.events.changed()

    @contextlib.contextmanager
    def _action(self, title: str) -> Iterator[list[Change]]:
        """Record the changes that are made, even if some fail."""
        changes: list[Change] = []
        with self.changing():
            try:
                yield changes
            finally:
                if changes:
                    self._remember(Action(title, changes))

    def _remember(self, action: Action) -> None:
        self.undoable.append(action)
        self.redoable.clear()
        room = psutil.virtual_memory().total * _SHARE_OF_MEMORY
        for index in range(len(self.undoable) - 2, -1, -1):
            room -= sum(change.nbytes for change in self.undoable[index].changes)
            if room < 0:
                del self.undoable[: index + 1]
                return

    def _step(self, source: list[Action], target: list[Action], verb: str, past: str) -> None:
        def act() -> None:
            if not source:
                self.events.message(text=f"There is nothing to {verb}.")
                return
            with self.changing(), selection_kept(self.layers):
                title, changes = source.pop()
                for change in reversed(changes):
                    self._swap(change)
                target.append(Action(title, changes[::-1]))
            self.events.message(text=f"{past}: {title}.")

        if all(self._busy.values()):
            self.when_idle(act)
        else:
            self.events.message(text=f"An edit is running; cancel it or wait, and then {verb}.")

    def _swap(self, change: Change) -> None:
        layer, family = change.layer, self.family(change.layer)
        others = [each for each in family if each is not layer]
        if others and isinstance(change, LayerChange) and layer in family:
            self.events.superseded(old=layer, new=others[-1])
        change.swap()
        if others and layer not in family and self.current(layer) is layer:
            self.events.superseded(old=others[-1], new=layer)

    def _data_replaced(self, event: Any) -> None:
        """If other code replaces a result's data, stop changing it in place and forget its undo."""
        if not self._acting and isinstance(layer := event.source, Image):
            self._own_pixels.discard(layer)
            for actions in (self.undoable, self.redoable):
                actions[:] = [a for a in actions if all(c.layer is not layer for c in a.changes)]

    def _layer_inserted(self, event: Any) -> None:
        if not self._acting and len(self.layers) == 1:  # The viewer was empty: a new session.
            self.forget()

    def _layer_removed(self, event: Any) -> None:
        """Deleting a result, or the original of one, can be undone."""
        layer = event.value
        if self._acting or TEMPORARY in layer.metadata:
            return
        if layer not in self._families and layer not in self._results:
            return
        others = self.family(layer)
        with self._action(f"delete “{layer.name}”") as changes:
            hidden = others[-1:] if layer.visible and not any(e.visible for e in others) else []
            changes.append(LayerChange(self.layers, layer, event.index, hidden))
            for each in hidden:
                each.visible = True
            if others:
                self.events.superseded(old=layer, new=others[-1])
        self.events.message(text=f"“{layer.name}” was deleted. Undo brings it back.")
