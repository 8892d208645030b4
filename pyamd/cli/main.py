"""The `pyamd` command. LAMMPS and MPI load only when a command runs, so help works anywhere."""

import os
import sys
import traceback
from collections.abc import Callable
from dataclasses import Field, fields
from pathlib import Path
from typing import Any

import click

import pyamd
from pyamd.biases import BIASES
from pyamd.cli import cores
from pyamd.common.errors import InputError, PyamdError, Stopped
from pyamd.common.options import MdOptions, SystemOptions, declared, flag
from pyamd.methods.options import all_groups

FAILED, BAD_INPUT, STOPPED = 1, 2, 3

RUNS = {
    "run": "Start here: chooses a method, runs it, and reports.",
    "md": "Plain MD, with events detected.",
    "hyper": "Hyperdynamics: a bias that tunes and audits itself.",
    "parrep": "Parallel-replica dynamics on MPI ranks.",
    "splice": "Trajectory splicing: for many ranks, where events are frequent.",
    "tad": "Temperature-accelerated dynamics.",
    "partad": "Spatially parallel TAD, for large surfaces.",
    "saddle": "Barriers and prefactors: between two minima, or of every way out.",
    "akmc": "Kinetic Monte Carlo on local events that it finds: for defects.",
    "tst": "The TST rate with dynamical corrections.",
    "kmc": "Kinetic Monte Carlo on the rates in a run folder.",
}
# Every method has the options of these groups, so its --help shows only these few of them.
SHARED_GROUPS = {"The system": SystemOptions, "The dynamics": MdOptions}
ALWAYS_SHOWN = "temperature", "potential", "calculator", "seed"
METAVARS = {
    "time": "TIME",
    "seconds": "SECONDS",
    "count": "N",
    "natural": "N",
    "word": "TEXT",
    "words": "TEXT",
    "strength": "S|learn",
}


class _Group(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(self.commands, key=lambda name: name not in ("run", "resume", "report"))


class _Command(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": []}
        for each in self.get_params(ctx):
            if isinstance(each, click.Option) and (row := each.get_help_record(ctx)):
                sections.setdefault(_heading(self.name, each.name), []).append(row)
        for heading, rows in sections.items():
            if heading == "Options" or ctx.meta.get("help_all"):
                with formatter.section(heading):
                    formatter.write_dl(rows)


def _heading(command: str | None, name: str | None) -> str:
    groups: dict[str, type] = dict(SHARED_GROUPS)
    if command != "hyper":
        groups |= {f"--bias {key}": bias.options_type for key, bias in BIASES.items()}
    if name in (*ALWAYS_SHOWN, "bias"):
        return "Options"
    own = (key for key, group in groups.items() if name in {each.name for each in fields(group)})
    return next(own, "Options")


def _show_all(ctx: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted:
        ctx.meta["help_all"] = True
        click.echo(ctx.get_help())
        ctx.exit()


@click.group(
    cls=_Group, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(package_name="pyamd", prog_name="pyamd")
def cli() -> None:
    """Accelerated molecular dynamics for LAMMPS.

    SYSTEM is a LAMMPS script, or a structure file with --potential. Numbers are in the script's
    units, and times also take a suffix, as in 2fs or 5us.

    Exit codes: 0 done, 1 failed, 2 bad input, 3 stopped early and resumable.
    """


def _only_value(_: click.Context, option: click.Parameter, values: tuple[str, ...]) -> str | None:
    """click itself would keep the last of several in silence."""
    if len(values) > 1:
        advice = ". For several temperatures, use 'pyamd run'" * (option.name == "temperature")
        raise InputError(
            f"{'/'.join(option.opts)} is given {len(values)} times, but takes one value{advice}"
        )
    return values[0] if values else None


_ONCE: dict[str, Any] = {"multiple": True, "callback": _only_value}


def _option(declaration: Field, command: str) -> click.Option:
    facts, name = declaration.metadata, flag(declaration.name)
    kind, text = facts["kind"], facts["help"]
    if kind == "flag" and declaration.default is False:
        return click.Option([name], is_flag=True, help=text)
    if kind == "flag":
        both, default = f"{name}/--no-{name[2:]}", declaration.default
        return click.Option([both], default=default, show_default=bool(default), help=text)
    is_repeated = (command, declaration.name) == ("run", "temperature")
    text += " Repeat it for an Arrhenius law." * is_repeated
    if "usual" in facts:
        usual = facts["usual"] if isinstance(facts["usual"], str) else f"{facts['usual']:g}"
        text += f" [default: {usual}, or {facts['lj']:g} in lj]"
    elif declaration.default:
        text += f" [default: {declaration.default}]"
    return click.Option(
        [*([facts["short"]] if "short" in facts else []), name, declaration.name],
        metavar=METAVARS.get(kind, "X") if isinstance(kind, str) else "|".join(kind),
        multiple=True,
        callback=None if kind == "words" or is_repeated else _only_value,
        required=facts.get("required", False),
        help=text,
    )


def _options(command: str) -> list[click.Parameter]:
    options = [_option(each, command) for each in declared(all_groups(), command)]
    return sorted(options, key=lambda each: not each.required)


def _words() -> list[str] | None:
    """The command line, if this process is the command."""
    return click.get_current_context().obj


def _watched(work: Callable[..., "pyamd.Run"], *arguments: Any, **options: Any) -> int:
    from pyamd.cli.display import Display
    from pyamd.engine import mpi

    with Display() as display:
        run = work(*arguments, progress=display.show, **options)
    if mpi.WORLD.rank == 0:
        click.echo(str(run))
        if (page := run.path / "report.html").exists() and work is pyamd.run:
            click.echo(f"The report is {page}")
    return STOPPED if run.summary["status"] == "stopped" else 0


def _add_run_command(name: str, text: str) -> None:
    def run(system: str, **options: Any) -> int:
        if name == "run":
            cores.restart_on(cores.ranks_to_start(system, options), _words())
        return _watched(getattr(pyamd, name), system, **options)

    source = click.Argument(["system"], metavar="DIR" if name == "kmc" else "SYSTEM")
    output = click.Option(
        ["-o", "--output"], required=True, metavar="DIR", help="The new run folder.", **_ONCE
    )
    more = click.Option(
        ["--help-all"],
        is_flag=True,
        is_eager=True,
        expose_value=False,
        callback=_show_all,
        help="Also show the options that methods share.",
    )
    params = [source, output, *_options(name), more]
    cli.add_command(_Command(name, callback=run, params=params, help=text))


for _name, _text in RUNS.items():
    _add_run_command(_name, _text)


@cli.command(params=_options("resume"))
@click.argument("folder", metavar="DIR")
def resume(folder: str, **limits: Any) -> int:
    """Go on with a run. New limits replace the old, and count from the run's start."""
    cores.restart_on(cores.ranks_to_resume(Path(folder), limits), _words())
    return _watched(pyamd.resume, folder, **limits)


@cli.command()
@click.argument("folders", metavar="DIR...", nargs=-1, required=True)
@click.option(
    "-o", "--output", metavar="FILE", help="[default: report.html in the first folder]", **_ONCE
)
def report(folders: tuple[str, ...], output: str | None) -> None:
    """Print a summary, and write one self-contained HTML page."""
    page = pyamd.report(*folders, output=output)
    for folder in folders:
        click.echo(f"{pyamd.load(folder)}\n")
    click.echo(f"The report is {page}")


@cli.command()
def info() -> None:
    """Show what is loaded."""
    for name, value in pyamd.info().items():
        click.echo(f"{name.replace('_', ' '):18}{value}")


def main() -> None:
    try:
        sys.exit(cli.main(standalone_mode=False, obj=sys.argv[1:]) or 0)
    except click.ClickException as error:
        _fail(error.show, BAD_INPUT)
    except (click.Abort, KeyboardInterrupt):
        _fail("Interrupted. 'pyamd resume' goes on from the last checkpoint.", STOPPED)
    except Stopped as error:
        _fail(str(error), STOPPED)
    except PyamdError as error:
        _fail(f"Error: {error}", BAD_INPUT if isinstance(error, InputError) else FAILED)
    except MemoryError:
        _fail("Error: out of memory", FAILED)
    except Exception:
        _fail(traceback.print_exc, FAILED)


def _fail(message: str | Callable[[], None], code: int) -> None:
    say = message if callable(message) else lambda: click.echo(message, err=True)
    if "pyamd.engine.mpi" in sys.modules:
        sys.modules["pyamd.engine.mpi"].fail_together(say, code)
    elif os.environ.get("PMI_RANK", os.environ.get("PMIX_RANK", "0")) == "0":
        say()
    sys.exit(code)
