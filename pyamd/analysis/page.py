"""HTML from parts. All text is escaped here, and the page may load and run nothing."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape

from matplotlib.figure import Figure

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #212529; background: white; max-width: 66rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #dee2e6; margin-top: 2.2rem }
table { border-collapse: collapse; margin: .6rem 0; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .25rem .9rem .25rem 0; border-bottom: 1px solid #f1f3f5 }
img { width: 32rem; max-width: 100%; vertical-align: top }
td img { width: 19rem }
.warning { background: #fff4e6; border-left: 4px solid #d9480f; padding: .5rem; margin: .5rem 0 }
"""


class Html(str):
    """Text that is markup already."""


def tag(name: str, *parts: object, attributes: str = "") -> Html:
    inside = "".join(part if isinstance(part, Html) else escape(str(part)) for part in parts)
    return Html(f"<{name}{attributes and ' ' + attributes}>{inside}</{name}>\n")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Html:
    head = [tag("tr", *(tag("th", name) for name in header))] if header else []
    return tag("table", *head, *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))


def image(figure: Figure, description: str) -> Html:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    data = base64.b64encode(buffer.getvalue()).decode()
    return Html(f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">\n')


def document(title: str, parts: Iterable[Html]) -> str:
    head = Html(
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">'
        f'<link rel="icon" href="data:,"><style>{STYLE}</style>'
    )
    return "<!doctype html>\n" + tag(
        "html",
        tag("head", head, tag("title", title)),
        tag("body", tag("h1", title), *parts),
        attributes='lang="en"',
    )
