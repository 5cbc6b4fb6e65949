"""A page of sections, as one HTML file that asks nothing of the network."""

import base64
import functools
import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from importlib import resources
from typing import TYPE_CHECKING

from covrank.reports._tables.formats import as_html
from covrank.reports._tables.model import DisplayTable
from covrank.reports._text.labels import printable

if TYPE_CHECKING:
    from jinja2 import Template
    from matplotlib.figure import Figure

_DATE = re.compile(r"\b\d{4}-\d\d-\d\d\b")
_SETTING = re.compile(r"`((?:\[[a-z]+\] )?[a-z_.]+( = [^`]+)?)`")


@dataclass(frozen=True)
class Plate:
    """A figure, half as wide as the page, with its title and a caption on how to read it."""

    title: str
    caption: str
    figure: "Figure"


@dataclass(frozen=True)
class Facts:
    """Named statements."""

    title: str
    statements: Mapping[str, object]


@dataclass(frozen=True)
class Code:
    """Text to copy."""

    title: str
    text: str


@dataclass(frozen=True)
class Folded:
    """A long block that opens on a click, and in print."""

    content: DisplayTable | Facts | Code


Block = DisplayTable | Plate | Facts | Code | Folded


@dataclass(frozen=True)
class Section:
    """Blocks under a heading and an introduction. A section with neither is left out.

    With a `teaser` it shows only that and its heading, until it is clicked or printed.
    """

    title: str
    introduction: str
    blocks: Sequence[Block]
    teaser: str = ""


@dataclass(frozen=True)
class Page:
    """The answer, then cautions, then the evidence. All text is plain: the page escapes it.

    `subjects` has a name, or "", for each of the first sentences of the headline. If the sentence
    starts with it, it is set apart, in the colour of any `status`: "pass", "warn" or "fail".
    `later_cautions` follow the first section.
    """

    title: str
    subtitle: str
    headline: Sequence[str]
    cautions: Sequence[str]
    sections: Sequence[Section]
    footer: str = ""
    subjects: Sequence[str] = ()
    later_cautions: Sequence[str] = ()
    status: str = ""


def render_page(page: Page) -> str:
    """The whole document."""
    script = _asset("page.js")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    sections = [section for section in page.sections if section.blocks or section.introduction]
    return _template().render(
        page=page,
        sections=sections,
        svgs=_svgs(sections),
        style=_asset("page.css"),
        script=script,
        digest=digest,
    )


def _svgs(sections: Sequence[Section]) -> dict[Plate, str]:
    plates = [block for section in sections for block in section.blocks if isinstance(block, Plate)]
    if not plates:
        return {}
    from covrank.reports._figures.style import house_style
    from covrank.reports._figures.svg import inline_svg

    with house_style():
        return {plate: inline_svg(plate.figure, number) for number, plate in enumerate(plates)}


@functools.cache
def _template() -> "Template":
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        "kind": lambda block: type(block).__name__,
        "plain": lambda text: printable(str(text)),
        "prose": _prose,
        "lines": lambda text: "\n".join(map(printable, text.expandtabs(4).splitlines())),
        "table": as_html,
    }
    return environment.from_string(_asset("page.jinja"))


def _prose(text: object) -> str:
    """Escaped text in which dates do not break, and a quoted `setting` looks like code."""
    html = _DATE.sub(r'<span class="date">\g<0></span>', escape(printable(str(text))))
    return _SETTING.sub(r"<code>\1</code>", html)


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")
