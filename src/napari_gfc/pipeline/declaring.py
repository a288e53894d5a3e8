"""The decorator that makes a public function of an edit, and records what it declares."""

import functools
import inspect
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Annotated, Any, get_args, get_origin

from napari_gfc.arrays.devices import CPU, choose_device, exclusive
from napari_gfc.arrays.kinds import Array
from napari_gfc.catalogue.operation import Operation
from napari_gfc.catalogue.parameters import Choice, Parameter, StackAxis
from napari_gfc.pipeline import docstrings
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.options import COMMON, IMAGE
from napari_gfc.pipeline.stacks import split_axes

Function = Callable[..., Any]


def edit(**facts: Any) -> Callable[[Function], Function]:
    """Declare an edit. The keywords are the fields of `Operation`.

    Each argument is declared in its annotation, as ``Annotated[float, Number("Limit", low=0)]``,
    and is checked before the function runs. If the first argument is ``job``, the public
    function takes an image in its place, and the keywords that all edits share. Its docstring
    gains an entry for every argument that is documented in `options`.
    """

    def declare(function: Function) -> Function:
        own = inspect.signature(function).parameters
        head, entries, rest = docstrings.split(function.__doc__ or "")
        public, arguments = [], []
        for each in _public_parameters(list(own.values())):
            kind, declared = _declaration(each)
            name = declared.name
            if name not in entries and not declared.doc:
                raise TypeError(f"the docstring of {function.__name__} does not describe {name}")
            entry = entries.get(name) or docstrings.Entry.of(declared.doc)
            public.append((each.replace(name=name, annotation=kind), entry))
            arguments.append(replace(declared, help=declared.help or entry.first_sentence, doc=""))
        operation = Operation(
            name=function.__name__,
            module=function.__module__.removeprefix("napari_gfc."),
            summary=head.partition("\n")[0],
            arguments=tuple(arguments),
            **{key: getattr(fact, "__name__", fact) for key, fact in facts.items()},
        )
        signature = inspect.Signature([each for each, _ in public], return_annotation=Array)
        in_order = [each.name for each, _ in public if each.kind != each.KEYWORD_ONLY]
        required = {each.name for each in arguments if each.required}
        defaults = {each.name: each.default for each in arguments}
        checks = {each.name: each.check for each in arguments}
        stack_axes = operation.of_kind(StackAxis)
        may_be_on_host = _may_be_on_host(operation)

        @functools.wraps(function)
        def run(*positional: Any, **keywords: Any) -> Any:
            given = dict(zip(in_order, positional, strict=False), **keywords)
            all_differ = len(given) == len(positional) + len(keywords)
            if not (all_differ and required <= given.keys() <= defaults.keys()):
                _refuse(operation.name, signature, positional, keywords)
            values = defaults | {n: check(given[n]) for n, check in checks.items() if n in given}
            if may_be_on_host and operation.computes_on_host(values):
                choose_device(values["device"], samples=0)  # Only to check it.
                values["device"] = CPU
            with exclusive(*values.values()):
                if "job" in own:
                    values["job"] = _take_job(operation, in_order[0], stack_axes, values)
                return function(**values)

        run.__doc__ = docstrings.join(head, {each.name: entry for each, entry in public}, rest)
        run.__annotations__ = {each.name: each.annotation for each, _ in public}
        vars(run).update(__signature__=signature, operation=operation)
        return run

    return declare


def _may_be_on_host(operation: Operation) -> bool:
    """Whether any of its settings makes it compute on the CPU."""
    effects = (each.effects or {} for each in operation.of_kind(Choice).values())
    return operation.on_host or any("on_host" in each.values() for each in effects)


def _refuse(name: str, signature: inspect.Signature, positional: Any, keywords: Any) -> None:
    """Let `inspect` say why these arguments do not fit. It is too slow to ask at every call."""
    try:
        signature.bind(*positional, **keywords)
    except TypeError as error:
        raise TypeError(f"{name}() {error}") from None


def _public_parameters(own: list[inspect.Parameter]) -> list[inspect.Parameter]:
    """An image takes the place of ``job``, and the common keywords follow the edit's own."""
    if own[0].name != "job":
        return own
    role = IMAGE if own[0].annotation is Job else get_args(own[0].annotation)[1]
    image = own[0].replace(name=role.name or "image", annotation=Annotated[Array, role])
    common = (
        inspect.Parameter(name, image.KEYWORD_ONLY, default=declared.default, annotation=kind)
        for name, (kind, declared) in COMMON.items()
    )
    return [image, *own[1:], *common]


def _declaration(parameter: inspect.Parameter) -> tuple[Any, Parameter]:
    """An argument's type, and its declaration completed from the signature."""
    if get_origin(parameter.annotation) is Annotated:
        kind, declared = get_args(parameter.annotation)
    else:
        kind, declared = parameter.annotation, COMMON.get(parameter.name, (None, Parameter()))[1]
    required = parameter.default is parameter.empty
    default = None if required else parameter.default
    return kind, replace(declared, name=parameter.name, default=default, required=required)


def _take_job(
    operation: Operation, name: str, stack_axes: Iterable[str], values: dict[str, Any]
) -> Job:
    """Make the job of the image `name` and the common keywords, which leave `values`."""
    for axis in stack_axes:
        values[axis], values["axes"] = split_axes(
            values[name], values[axis], values["axes"], values["channel_axis"]
        )
    common = {key: values.pop(key) for key in COMMON}
    job = Job(
        values.pop(name),
        **common,
        name=name,
        fills=operation.ignores_fill,
        inpaints=operation.inpaints,
    )
    if not operation.lazy:
        job.in_memory(operation.name)
    return job
