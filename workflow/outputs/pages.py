"""Tables and plots as one HTML file, with no script and nothing to fetch."""

import base64
import gc
import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.resources import files
from typing import NamedTuple

import jinja2
from markupsafe import Markup, escape
from matplotlib.figure import Figure

from ..inference.parameters import PARAMETERS
from ..settings.config import flattened
from .plots.drawing import png
from .tables.plain import PlainTable

#: Figures have this many pixels to the inch, and the page shows about this many of its own.
_DPI, _SHOWN_DPI = 110, 96
#: A parameter's name as a word, and not as the end of a setting's. "h" is its own symbol.
_NAMES = re.compile(rf"(?<![\w./])({'|'.join(PARAMETERS)})(?![\w/]|\.\w)")


class Drawing(NamedTuple):
    title: str
    #: What to look for.
    caption: str
    draw: Callable[[], Figure]


class Section(NamedTuple):
    title: str
    parts: list[PlainTable | Drawing]
    #: If not, it is folded away until the reader opens it.
    is_open: bool = False


class Page(NamedTuple):
    config: dict[str, object]
    #: The result in a sentence or two.
    result: str
    #: What the page is of. It may hold a user's text.
    about: str
    warnings: list[str]
    #: The warnings come before them, and the settings after.
    sections: list[Section]
    #: Listed after the settings.
    facts: dict[str, str]
    #: A heading and a text, for the very top.
    alert: tuple[str, str] | None = None

    def html(self) -> bytes:
        source = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
        environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
        environment.filters |= {"symbols": with_symbols, "image": _image}
        settings = {
            key: json.dumps(x, ensure_ascii=False)
            for key, x in flattened(self.config).items()
            if x is not None
        }
        with _no_collecting():
            text = environment.from_string(source).render(
                page=self, settings=settings | self.facts, parameters=PARAMETERS
            )
        return text.encode(errors="replace")


def with_symbols(text: str) -> Markup:
    """Escape the text, and put each parameter's symbol in place of its name."""
    return Markup(_NAMES.sub(lambda name: PARAMETERS[name[0]].symbol, str(escape(text))))


@contextmanager
def _no_collecting() -> Iterator[None]:
    """Pause the garbage collector. A figure is a great many small objects, and searching them is slow."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _image(drawing: Drawing) -> dict[str, object]:
    figure = drawing.draw()
    width, height = (round(_SHOWN_DPI * x) for x in figure.get_size_inches())
    return {"width": width, "height": height, "data": base64.b64encode(png(figure, _DPI)).decode()}
