"""The decorator that joins the two halves of a repair."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from napari_gfc.pipeline.declaring import Function, edit
from napari_gfc.pipeline.job import Job
from napari_gfc.repairs.correction import Estimate, corrected
from napari_gfc.repairs.finding import correction_of


def repair(**facts: Any) -> Callable[[Callable[..., Estimate]], Function]:
    """Declare a repair, as `edit` declares an edit. The function returns an `Estimate`.

    The public function applies it. Its attribute ``find`` takes the same arguments, and returns
    the `Correction`. The fact ``repair`` is the word by which `find_correction` knows it; by
    default its command.
    """
    name = facts.setdefault("repair", facts.get("command", ""))
    facts["on_host"] = True  # Corrections are found and applied in NumPy.

    def declare(find: Callable[..., Estimate]) -> Function:
        def followed_by(second: Callable[[Job, Estimate], Any]) -> Function:
            @functools.wraps(find)
            def both(job: Job, **options: Any) -> Any:
                estimate = find(job, **options)
                found = estimate.found
                return second(job, replace(estimate, found=lambda: {"repair": name, **found()}))

            return edit(**facts)(both)

        public = followed_by(corrected)
        vars(public)["find"] = followed_by(correction_of)
        return public

    return declare
