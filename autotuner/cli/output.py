"""What commands print: answers on standard output, all else on standard error, and never a crash."""

import json
import math
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Annotated, TextIO

import typer
from pydantic_core import to_jsonable_python

from autotuner.core.system.streams import reader_is_gone

DONE, FAILED, WRONG_CALL, SPEC_MISSED = range(4)

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object, for failures too.")]
ForceFlag = Annotated[
    bool,
    typer.Option(
        "--force", help="Even if the gains miss the spec, or were made for another rig or controller."
    ),
]


def say(text: str) -> None:
    """Prints to standard output."""
    _write(sys.stdout, printable(text) + "\n")


def note(text: str) -> None:
    """Prints to standard error."""
    _write(sys.stderr, printable(text) + "\n")


def warn(text: str) -> None:
    note(f"warning: {text}")


def print_json(value: object) -> None:
    """Prints models, dataclasses and plain data as strict JSON, with null for what is not finite."""
    _write(sys.stdout, json.dumps(_finite(to_jsonable_python(value)), allow_nan=False) + "\n")


def table(rows: Sequence[Sequence[str]]) -> str:
    """Rows of equal length, in columns aligned to the left."""
    cells = [[printable(cell).replace("\n", " ") for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def printable(text: str) -> str:
    """The text with control characters spelt out, so that a name or a unit cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def _finite(value: object) -> object:
    match value:
        case float() if not math.isfinite(value):
            return None
        case dict():
            return {key: _finite(item) for key, item in value.items()}
        case list():
            return [_finite(item) for item in value]
    return value


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:  # closed before we started
        return
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "replace").decode(encoding))
        stream.flush()
    except OSError as error:
        # What is still buffered would fail again as Python exits, and change the exit status.
        with suppress(OSError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), stream.fileno())
        if stream is sys.stdout and not reader_is_gone(error):
            note(f"error: cannot write to standard output: {error.strerror}")
            raise SystemExit(FAILED) from error
