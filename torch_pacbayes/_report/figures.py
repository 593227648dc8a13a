"""Figures as files, in which users' names stay text."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Dollar signs start no formula, and the viewer of an SVG file brings its own fonts.
_STYLE: Any = {"text.parse_math": False, "svg.fonttype": "none"}


@contextmanager
def plain_text(file_format: str) -> Iterator[None]:
    """Set the user's matplotlib settings aside while a figure is drawn and saved in this format."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        if file_format == "svg":
            warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def as_uri(width: float, height: float, draw: Callable[[Axes], object]) -> str:
    """What `draw` puts on a figure of so many inches, as the source of an image in a page."""
    with plain_text("svg"), matplotlib.rc_context({"font.size": 9}):
        figure = Figure((width, height), layout="tight")
        draw(figure.add_subplot())
        figure.savefig(buffer := io.BytesIO(), format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
