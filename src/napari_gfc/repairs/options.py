"""The arguments that several repairs share."""

from typing import Annotated

from napari_gfc.catalogue.parameters import Choice, Number, Switch

FittedModel = Annotated[
    str,
    Choice(
        "The fault",
        "Uneven light multiplies (gain); stray light and a drifting probe add (offset).",
        choices={"auto": "Find out", "gain": "Multiplies (gain)", "offset": "Adds (offset)"},
        effects={"offset": "additive_correction"},
        doc="""{"auto", "gain", "offset"}: Whether the fault multiplies the light above `dark`, or
        adds to it. "auto" takes a gain, unless an offset plainly fits better.""",
    ),
]

EstimatedDark = Annotated[
    float | None,
    Number(
        "Dark level",
        unset="automatic",
        rare=True,
        hidden_by={"model": "offset"},
        doc="""float, optional: What the camera reads without light. By default it is estimated
        where the fault shows it, and is 0 otherwise.""",
    ),
]

Shared = Annotated[
    bool | None,
    Switch(
        "One correction for all",
        "Whether planes and channels get one correction. By default, as far as they agree.",
        unset="As far as they agree",
        rare=True,
        for_several=True,
        doc="""bool, optional: Whether planes and channels get one correction. By default they share
        it as far as they agree, which keeps their ratios.""",
    ),
]
