"""HTML from parts. All text is escaped here, and the page may load nothing, and run only
its own viewer.
"""

import base64
import hashlib
import io
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

VIEWER = Path(__file__).with_name("viewer.js").read_text()
_DIGEST = base64.b64encode(hashlib.sha256(VIEWER.encode()).digest()).decode()
POLICY = (
    f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{_DIGEST}'"
)
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #212529; background: white; max-width: 66rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #dee2e6; margin-top: 2.2rem }
table { border-collapse: collapse; margin: .6rem 0; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .25rem .9rem .25rem 0; border-bottom: 1px solid #f1f3f5 }
th, td:not(:last-child) { overflow-wrap: normal }
td:not(:last-child) { white-space: nowrap }
img { width: max(49%, 22rem); max-width: 100%; vertical-align: top }
.answer { background: #e7f1fb; border-left: 4px solid #1f5fa8; padding: .1rem 1rem }
.mechanism { display: flex; flex-wrap: wrap; align-items: center; gap: 1rem; padding: 1rem 0;
             border-top: 1px solid #dee2e6 }
.mechanism table { flex: 1 1 18rem }
.mechanism img, canvas { width: 18rem }
canvas { border: 1px solid #dee2e6; cursor: grab; touch-action: none }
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


def png(figure: Figure, dpi: int) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=dpi)
    return buffer.getvalue()


def image(figure: Figure, description: str) -> Html:
    data = base64.b64encode(png(figure, 130)).decode()
    return Html(f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">\n')


def document(title: str, parts: Iterable[Html]) -> str:
    parts = list(parts)
    script = [tag("script", Html(VIEWER))] * any("<canvas" in each for each in parts)
    head = Html(
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">'
        f'<link rel="icon" href="data:,"><style>{STYLE}</style>'
    )
    return "<!doctype html>\n" + tag(
        "html",
        tag("head", head, tag("title", title)),
        tag("body", tag("h1", title), *parts, *script),
        attributes='lang="en"',
    )
