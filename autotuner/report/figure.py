"""Figures as images inside the page, in one style."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Told apart by line style too, since a commissioning record is often printed in grey.
REFINED: dict[str, Any] = {"color": "#0b63b6", "linewidth": 1.7}
FIRST: dict[str, Any] = {"color": "#c2700a", "linewidth": 1.2, "linestyle": "--"}
BEFORE: dict[str, Any] = {"color": "#7a4fa3", "linewidth": 1.1, "linestyle": "-."}
MEASURED: dict[str, Any] = {"color": "#8a929c", "linewidth": 0.8}
LIMIT: dict[str, Any] = {"color": "#b3261e", "linewidth": 0.9, "linestyle": ":"}
_STYLE: dict[Any, Any] = {
    "font.size": 8.5,
    "axes.grid": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "grid.color": "#e4e7eb",
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "autotuner",
}


@dataclass
class Picture:
    title: str
    caption: str
    source: str = ""
    """A data URL."""


@contextmanager
def drawing(picture: Picture, rows: int, columns: int, height: float) -> Iterator[list[Axes]]:
    """The axes to draw on; the picture has its source once the block is left."""
    with mpl.rc_context(_STYLE), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text, in its own fonts
        figure = Figure((8.2, height), layout="constrained")
        yield list(figure.subplots(rows, columns, squeeze=False, sharex=columns == 1).flat)
        svg = io.BytesIO()
        figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    picture.source = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def labelled(name: str, unit: object) -> str:
    """An axis label in which the user's unit stays text."""
    text = "".join(c for c in str(unit) if c.isprintable())[:30].replace("$", r"\$")
    return f"{name} ({text})" if text else name
