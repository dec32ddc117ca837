"""Tables and plots as one HTML file, with no script and nothing to fetch."""

import base64
import gc
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.resources import files
from typing import NamedTuple, TypeAlias

import jinja2
from matplotlib.figure import Figure

from ..settings.config import flattened
from .plots.drawing import png
from .tables.plain import PlainTable

#: A figure's title, and the function that draws it.
Drawing: TypeAlias = tuple[str, Callable[[], Figure]]
#: A triangle of more fields than this keeps its size and scrolls, so that its labels stay legible.
_WIDE_INCHES = 16


class Page(NamedTuple):
    config: dict[str, object]
    #: Its opening paragraphs. The first is the result.
    opening: list[str]
    warnings: list[str]
    #: In the order of the page. The warnings come before them, and the settings after.
    parts: list[PlainTable | Drawing]
    #: Listed after the settings.
    facts: dict[str, str]
    #: A heading and a text, for the very top.
    alert: tuple[str, str] | None = None

    def html(self) -> bytes:
        source = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
        template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(source)
        settings = {
            key: json.dumps(x, ensure_ascii=False)
            for key, x in flattened(self.config).items()
            if x is not None
        }
        with _no_collecting():
            parts = [x if isinstance(x, PlainTable) else _image(x[0], x[1]()) for x in self.parts]
        text = template.render(
            name=self.config["name"],
            opening=self.opening,
            alert=self.alert,
            warnings=self.warnings,
            parts=parts,
            settings=settings | self.facts,
        )
        return text.encode(errors="replace")


@contextmanager
def _no_collecting() -> Iterator[None]:
    """A figure is a great many small objects, and looking through them for garbage is slow."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _image(title: str, figure: Figure) -> dict[str, object]:
    wide = figure.get_figwidth() > _WIDE_INCHES
    return {"title": title, "wide": wide, "data": base64.b64encode(png(figure, 90 if wide else 110)).decode()}
