"""A flag for every key of `[spec]` and `[tuning]`, generated from their models."""

import tomllib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Annotated, Literal, get_args, get_origin

import typer
from pydantic import ValidationError
from pydantic.fields import FieldInfo

from autotuner.cli.flag_groups import Command, flag_group
from autotuner.core.errors import UsageError
from autotuner.core.rigfile.spec import Spec
from autotuner.core.rigfile.tuning import Tuning
from autotuner.core.section import Section

_SECTIONS: dict[str, type[Section]] = {"spec": Spec, "tuning": Tuning}

RigArgument = Annotated[str, typer.Argument(metavar="RIG", help="A rig file, or the name of a shipped rig.")]
AtFlag = Annotated[
    float | None,
    typer.Option("--at", metavar="VALUE", help="Take the sensor to this value, and tune there."),
]


@dataclass(frozen=True)
class Overrides:
    """The keys given as flags, each valid by itself, as `load_rig` takes them."""

    spec: dict[str, object] = field(default_factory=dict)
    tuning: dict[str, object] = field(default_factory=dict)


def with_overrides(*, without: tuple[str, ...] = ()) -> Callable[[Command], Command]:
    """Gives a command's `overrides` parameter its flags. `without` names keys or sections to leave out."""
    flags = {
        f"{section}__{key}": _annotation(section, key, info)
        for section, model in _SECTIONS.items()
        for name, info in model.model_fields.items()
        if (key := info.alias or name) not in without and section not in without
    }
    return flag_group("overrides", flags, _gather)


def _annotation(section: str, key: str, info: FieldInfo) -> object:
    flag, panel = _flag(key), section.capitalize()
    text = " ".join((info.description or "").split())
    if info.annotation in (bool, bool | None):
        both = f"{flag}/--no-{flag[2:]}"
        return Annotated[bool | None, typer.Option(both, help=text, rich_help_panel=panel)]
    if choices := list(_choices(info.annotation)):
        text += f" One of: {', '.join(choices)}."
    metavar = (
        "NAME" if choices else "TIME" if key.endswith("time") else "LOW,HIGH" if key == "range" else "VALUE"
    )
    return Annotated[str | None, typer.Option(flag, metavar=metavar, help=text, rich_help_panel=panel)]


def _choices(annotation: object) -> Iterator[str]:
    for part in get_args(annotation):
        yield from [str(part)] if get_origin(annotation) is Literal else _choices(part)


def _gather(**given: str | bool) -> Overrides:
    sections: dict[str, dict[str, object]] = {section: {} for section in _SECTIONS}
    for name, text in given.items():
        section, key = name.split("__")
        sections[section][key] = _value(text)
    for section, keys in sections.items():
        _check(_SECTIONS[section], keys)
    return Overrides(**sections)


def _value(text: str | bool) -> object:
    """A flag is written as its key would be in the file, but text needs no quotes."""
    if isinstance(text, bool):
        return text
    with suppress(tomllib.TOMLDecodeError):
        return tomllib.loads(f"value = {text}")["value"]
    with suppress(ValueError):
        return [float(part) for part in text.split(",")] if "," in text else float(text)
    return text


def _check(model: type[Section], keys: dict[str, object]) -> None:
    try:
        model.model_validate(keys)
    except ValidationError as error:
        # A rule that spans keys can be judged only with the file's keys beside these.
        for finding in error.errors():
            if finding["loc"] and finding["loc"][0] in keys:
                problem = finding["msg"].removeprefix("Value error, ").removeprefix("Input ")
                if finding["type"] != "value_error":
                    problem += f", not {finding['input']!r:.60}"
                raise UsageError("bad_call", f"{_flag(str(finding['loc'][0]))}: {problem}") from error


def _flag(key: str) -> str:
    return "--" + key.replace("_", "-")
