"""The report: what was found, how far to trust it, and how to cite it. Its text is in templates/.

All text is escaped. The page may load nothing, and run only its own viewer.
"""

import base64
import functools
import hashlib
import json
import math
from collections.abc import Sequence
from pathlib import Path

import jinja2
import pandas as pd
from markupsafe import Markup
from matplotlib.figure import Figure

from pyamd.analysis import (
    answer,
    evolution,
    laws,
    onsager,
    pictures,
    plots,
    pooling,
    scenes,
    tables,
    text,
    tracks,
    transport,
)
from pyamd.analysis.mechanisms import mechanisms
from pyamd.analysis.papers import Citations
from pyamd.analysis.results import Results
from pyamd.common.errors import InputError, WriteError
from pyamd.common.units import UNITS
from pyamd.common.writing import DISK_ERRORS, replace_file
from pyamd.runs import layout
from pyamd.theory.rates import rate_interval

TEMPLATES = Path(__file__).with_name("templates")


def write_report(runs: Sequence[Results], output: Path) -> Path:
    groups = pooling.by_model(runs)
    runs = [run for group in groups for run in group.runs]
    if output.suffix.lower() not in (".html", ".htm"):  # which also keeps it off a run's own files
        raise InputError(f"the report's name must end in .html, unlike '{output}'")
    try:
        content = _page(groups, runs)
    except (LookupError, TypeError, ValueError, jinja2.UndefinedError) as error:
        folders = Path(", ".join(str(run.path) for run in runs))
        raise layout.damaged(folders, "a result", f"{type(error).__name__}: {error}") from None
    try:
        replace_file(output, content.encode(errors="replace"))
    except WriteError as error:
        if getattr(error.__cause__, "errno", None) in DISK_ERRORS:
            raise
        raise InputError(f"{error}. Choose another place with -o") from None
    if len(groups) == 1:
        for name, table in _tables(runs).items():
            replace_file(
                output.with_name(f"{output.stem}-{name}.csv"), table.to_csv(index=False).encode()
            )
    return output


def _tables(runs: list[Results]) -> dict[str, pd.DataFrame]:
    """Those that the page opens with, for all temperatures together."""
    walks = [run for run in transport.with_diffusion(runs) if run.summary["events"]]
    sources = {
        "transport": transport.transport,
        "onsager": onsager.onsager,
        "sites": evolution.sites,
        "jumps": lambda run: mechanisms([run]),
    }
    if all(map(onsager.is_conductor, walks)):
        sources["conductivity"] = lambda run: pd.DataFrame([onsager.conductivity(run)])
    return {
        name: pd.concat(
            [table(run).assign(temperature=run.summary["temperature"]) for run in walks]
        )
        for name, table in sources.items()
        if walks
    }


def _page(groups: list[pooling.Group], runs: list[Results]) -> str:
    pages = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    modules = [answer, evolution, laws, onsager, pictures, plots, pooling, scenes, tables, text]
    modules += [tracks, transport]
    pages.globals |= {module.__name__.rpartition(".")[2]: module for module in modules}
    pages.globals |= {"math": math, "Citations": Citations, "rate_interval": rate_interval}
    pages.globals |= {"units": UNITS[runs[0].summary["units"]], "image": _image}
    pages.filters |= {"f": format, "json": functools.partial(json.dumps, separators=(",", ":"))}
    pages.tests["nan"] = math.isnan
    sources = {e.summary["system"]["source"] for e in runs}
    viewer = (TEMPLATES / "viewer.js").read_text()
    title = f"{len(runs)} runs" + f" on {min(sources)}" * (len(sources) == 1)
    return pages.get_template("report.html").render(
        groups=groups,
        title=text.title(runs[0].summary) if len(runs) == 1 else title,
        viewer=Markup(viewer),
        digest=base64.b64encode(hashlib.sha256(viewer.encode()).digest()).decode(),
        has_same_seeds=_has_same_seeds,
    )


def _image(figure: Figure, description: str) -> Markup:
    data = base64.b64encode(plots.png(figure, 130)).decode()
    return Markup('<img alt="{}" src="data:image/png;base64,{}">').format(description, data)


def _has_same_seeds(runs: list[Results]) -> bool:
    return len({(run.method, str(run.summary["settings"])) for run in runs}) < len(runs)
