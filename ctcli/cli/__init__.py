"""The `ctcli` command. Subcommands import the engine when they run, which keeps --help instant."""

import functools
import os
import sys
import warnings
from typing import Annotated

import typer

import ctcli
from ctcli.base import inputs, progress, signals
from ctcli.base.errors import CtWarning, InputError
from ctcli.base.spelling import in_shell
from ctcli.base.startup import share_cores, use_huge_pages
from ctcli.cli import (
    doctor,
    evaluate,
    examples,
    info,
    listings,
    noise_sweep,
    reconstruct,
    simulate,
    train,
)
from ctcli.cli.console import progress_bar, say
from ctcli.cli.groups import with_groups_expanded
from ctcli.cli.help import Command, Group

app = typer.Typer(
    cls=Group,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    simulate.simulate,
    reconstruct.reconstruct,
    evaluate.evaluate,
    noise_sweep.noise_sweep,
    train.train,
    info.info,
    listings.models,
    listings.presets,
    doctor.doctor,
):
    app.command(cls=Command, epilog=examples.of(command.__name__))(with_groups_expanded(command))


def _version(wanted: bool) -> None:
    if wanted:
        print(f"ctcli {ctcli.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Reconstruct CT images from few X-ray views.

    Research software, not a medical device: never use it for diagnosis or treatment.
    """


@in_shell()
def main() -> None:
    """The entry point: run a command, and turn its errors into one line and an exit status."""
    share_cores()
    use_huge_pages()
    warnings.simplefilter("default", CtWarning)
    # Python forgets which warnings it has shown whenever a reader changes its filters.
    say_once = functools.cache(say)
    warnings.showwarning = lambda message, *_, **__: say_once(f"warning: {message}")
    try:
        # As an exception, a signal lets half-written outputs be removed.
        with (
            signals.handled(lambda number: sys.exit(128 + number)),
            inputs.recording(),
            progress.addressing(say=say, bar=progress_bar),
        ):
            app(prog_name="ctcli")
    except InputError as error:
        say(f"error: {error}")
        sys.exit(2)
    except (OSError, MemoryError, RuntimeError) as error:
        if os.environ.get("CTCLI_TRACEBACK"):
            raise
        say(f"error: {str(error) or 'out of memory'}")
        sys.exit(1)
