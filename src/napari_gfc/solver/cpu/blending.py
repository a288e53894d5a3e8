"""The Laplacian of a blend, in one pass over the source where it lies on the target."""

from collections.abc import Iterator, Sequence
from typing import Any

from napari_gfc.solver.cpu.lanes import INDEX, INT32, Value, constant, where
from napari_gfc.solver.cpu.memory import Memory
from napari_gfc.solver.cpu.rows import HERE, Lanes, Side, across, position, sides
from napari_gfc.solver.cpu.tracing import count, either, traced, when


@traced
def blend(
    target: Memory,
    weights: Any,
    out: Memory,
    source: Memory,
    origin: tuple[Value, ...],
    inside: Memory,
    share: Value,
    start: Value,
    stop: Value,
    *,
    gaps: bool,
    mixed: bool,
) -> None:
    """Write the divergence of a `share` of what the source's links add to the target's.

    The source lies within the target, from `origin` on. The other arguments are as in `stencils`.
    """
    counts = not mixed and all(each.floats is not each.element for each in (source, target))
    number = INT32 if counts else out.element  # Whole numbers take fewer steps, and no checks.

    def write(ours: Lanes, theirs: Lanes, channel: Value, *, all_inside: bool) -> None:
        def read(side: Side, own_side: Side) -> tuple[Value, Value, Value]:
            pasted = theirs.read(theirs.row(source, channel), own_side, number)
            under = ours.read(ours.row(target, channel), side, number)
            chosen = ours.window.read(ours.row(inside), side) != 0
            if gaps:  # A gap in the target, under the mask, must not cut the source's links.
                under = where(under.finite() | (chosen == 0), under, pasted)
            return pasted, under, chosen

        (a, x, here), terms = read(HERE, HERE), []
        for *both, weight in zip(ours.neighbours, theirs.neighbours, weights, strict=True):
            changes = []
            for b, y, there in map(read, *both):
                change = (b - a) - (y - x)
                change = change if counts else where(change.finite(), change, 0)
                change = where(abs(b - a) > abs(y - x), change, 0) if mixed else change
                changes.append(change if all_inside else where(here | there, change, 0))
            terms.append((changes[0] + changes[1]).to(out.element) * weight)
        ours.window.write(ours.row(out, channel), sum(terms[1:], terms[0]) * share)

    for row in count(start, stop):
        for channel in count(0, target.shape[0]):
            for window in across(out.shape[-1]):
                window.write(out.row(channel) + row * out.shape[-1], 0)
            for ours, theirs in _overlap(target.shape[1:], source.shape[1:], origin, row):
                ours.prefetch(channel, target, out)
                theirs.prefetch(channel, source)
                mask = ours.row(inside)
                here = ours.window.read(mask)
                for all_inside in either((here == 0).any() == 0):
                    around = (ours.window.read(mask, s) for pair in ours.neighbours for s in pair)
                    with when(((here if all_inside else sum(around, here)) != 0).any()):
                        write(ours, theirs, channel, all_inside=all_inside)


def _overlap(
    whole: Sequence[Value], part: Sequence[Value], origin: Sequence[Value], row: Value
) -> Iterator[tuple[Lanes, Lanes]]:
    """The same pixels in a plane and in a `part` of it, along a row. No link leaves the part."""
    own, covered = constant(0, INDEX, 0), constant(0, INDEX, 0) == 0
    for index, first, length in zip(position(whole, row), origin, part, strict=False):
        own = own * length + (index - first)
        covered &= (index >= first) & (index < first + length)
    with when(covered):
        own_sides = sides(part, own)
        within = [
            (_unless_own(back, own_back), _unless_own(ahead, own_ahead))
            for (back, ahead), (own_back, own_ahead) in zip(
                sides(whole, row), own_sides, strict=True
            )
        ]
        for window in across(part[-1], reach=1):
            ours = Lanes(window, row * whole[-1] + origin[-1], within)
            yield ours, Lanes(window, own * part[-1], own_sides)


def _unless_own(side: Side, in_part: Side) -> Side:
    """Where a row is its own neighbour in the part, it is in the plane too."""
    return side if side.column else Side(where(in_part.row == 0, 0, side.row))
