"""`autotuner init`."""

import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal, get_args

import typer

from autotuner.cli import output
from autotuner.cli.flag_groups import flag_group
from autotuner.cli.rig_form import (
    BY_THE_ACTUATOR,
    LEVEL,
    QUESTIONS,
    Question,
    RigForm,
    Template,
    serial_ports,
)
from autotuner.core.errors import UsageError
from autotuner.core.rigfile.loading import parse_rig
from autotuner.core.system.streams import is_attended

_FLAGS = {
    one.name: Annotated[
        str | None,
        typer.Option(f"--{one.name.replace('_', '-')}", metavar="VALUE", help=f"{one.section}.{one.key}"),
    ]
    for one in QUESTIONS
}


def register(app: typer.Typer) -> None:
    app.command()(init)


@flag_group("given", _FLAGS, dict)
def init(
    given: dict[str, str],
    path: Annotated[Path, typer.Argument(metavar="FILE", help="The rig file to write.")] = Path("rig.toml"),
    driver: Annotated[
        Literal[Template, "modbus"] | None, typer.Option(help="Without it, init asks for all.")
    ] = None,
    name: Annotated[str | None, typer.Option(help="The rig's name; by default the file's.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    as_json: output.JsonFlag = False,
) -> None:
    """Write a commented rig file, by questions on a terminal or by flags."""
    if path.exists() and not force:
        raise UsageError("bad_call", f"{path} exists already: name another file, or give --force")
    asking = driver is None and not as_json and is_attended(sys.stdin)
    template = _ask_driver() if asking else _template(driver, given)
    form, ports = RigForm(template, name or path.stem), serial_ports()
    for flag in given.keys() - {question.name for question in form.questions}:
        raise UsageError("bad_call", f"--{flag.replace('_', '-')} is not for the {template} driver")
    if template not in ("modbus-tcp", "opcua", "sim"):
        output.note(
            f"Serial ports:\n{output.table([(f'  {port}', what) for port, what in ports])}"
            if ports
            else "No serial port was found."
        )
    answers = {one: _value(one, given[one.name]) for one in form.questions if one.name in given}
    text = _asked(form, answers, path, ports) if asking else form.filled(answers)
    parse_rig(text, path)
    try:
        with path.open("w" if force else "x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise UsageError("bad_call", f"{path}: cannot write the rig file: {error.strerror}") from error
    if as_json:
        output.print_json({"rig_file": str(path), "driver": template, "ports": [port for port, _ in ports]})
    else:
        output.say(
            f"Wrote {path}. Check its addresses and limits against your rig, then run: autotuner check {path}"
        )


def _template(driver: Literal[Template, "modbus"] | None, given: dict[str, str]) -> Template:
    if driver is None and given.get("url", "").startswith("opc."):
        return "opcua"
    if driver is None or driver == "modbus":
        return "modbus-rtu" if given.get("url", "").startswith("rtu") else "modbus-tcp"
    return driver


def _ask_driver() -> Template:
    choices: tuple[Template, ...] = get_args(Template)
    while True:
        answer = typer.prompt(f"Driver ({', '.join(choices)})", default=choices[0]).strip()
        for choice in choices:
            if choice == answer:
                return choice


def _asked(form: RigForm, given: dict[Question, object], path: Path, ports: list[tuple[str, str]]) -> str:
    """Asks until the file is right, keeping the answers so far as the defaults."""
    answers = dict(given)
    questions = [one for one in form.questions if one not in given]
    while True:
        for one in questions:
            if one in BY_THE_ACTUATOR and LEVEL in answers:
                continue
            default = answers.get(one, ports[0][0] if one.name == "port" and ports else form.default(one))
            hint = " (empty to leave it out)" if default is None else ""
            if text := typer.prompt(
                one.text + hint, default="" if default is None else str(default), show_default=not hint
            ):
                answers[one] = _value(one, text)
        try:
            parse_rig(filled := form.filled(answers), path)
        except UsageError as error:
            output.note(f"error: {error}")
            questions = [
                one for one in form.questions if one.section in str(error).removeprefix(str(path))
            ] or form.questions
        else:
            return filled


def _value(question: Question, text: str) -> object:
    """What is no number stays text, for the rig file's own checks to judge."""
    for kind in () if question.is_text else (int, float):
        with suppress(ValueError):
            return kind(text)
    return text.strip()
