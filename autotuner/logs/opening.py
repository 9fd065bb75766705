"""Which kind of file it is, by its content, and the table in it."""

from pathlib import Path

from autotuner.logs.hints import Hints, Unreadable
from autotuner.logs.labelled import is_labelled, labelled_table
from autotuner.logs.labview import is_labview, labview_table
from autotuner.logs.matlab import is_matlab, matlab_table
from autotuner.logs.source import LARGEST, decoded, separated, workbook
from autotuner.logs.table import Table
from autotuner.logs.text_table import TextTable

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def open_table(path: Path, hints: Hints) -> Table:
    try:
        if not path.is_file():
            raise Unreadable("no such file" if not path.exists() else "not a regular file")
        if (size := path.stat().st_size) > LARGEST:
            raise Unreadable(f"{size >> 20} MiB is over the limit of {LARGEST >> 20} MiB: export less of it")
        with path.open("rb") as file:
            start = file.read(4096)
        if start.startswith(_WORKBOOKS):
            return TextTable(workbook(path, hints), hints)
        if is_matlab(path, start):
            return matlab_table(path, hints)
        text = decoded(path, start, hints)
        if is_labview(text):
            return labview_table(text, hints)
        if not hints.separator and is_labelled(text):
            return labelled_table(text, hints)
        return TextTable(separated(text, hints), hints)
    except OSError as error:
        raise Unreadable(f"cannot be read: {error.strerror}") from error
