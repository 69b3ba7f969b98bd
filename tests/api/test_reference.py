"""Every public name is documented, its example runs, and its keywords are the command's flags."""

import doctest
import inspect
import re
from pathlib import Path

import pytest
import typer

import ctcli as package
from ctcli.cli import app

NAMES = [name for name in package.__all__ if name not in ("CtWarning", "InputError")]
# What only a terminal or a batch job needs.
SHELL_ONLY = {"json", "csv", "markdown", "latex", "shard", "skip_existing", "no_repair", "help"}
SHELL_ONLY |= {"jsonl", "fail_on", "quiet"}


@pytest.mark.parametrize("name", NAMES)
def test_a_public_names_examples_run(ctcli, name):
    runner = doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(getattr(package, name), name, globs={}):
        runner.run(test)
    assert runner.tries
    assert not runner.failures


@pytest.mark.parametrize("name", sorted(set(NAMES) - {"Result", "Geometry", "Projector"}))
def test_each_argument_is_typed_and_described(name):
    public = getattr(package, name)
    described = set(re.findall(r"(\w+)[:,]", public.__doc__.partition("Args:")[2]))
    for parameter in inspect.signature(public).parameters.values():
        assert parameter.annotation is not parameter.empty
        assert parameter.name in described


def test_the_reference_page_has_every_public_name():
    page = (Path(__file__).parents[2] / "docs/python.md").read_text()
    assert not [name for name in package.__all__ if not re.search(rf"`(ctcli\.)?{name}\b", page)]


@pytest.mark.parametrize(
    ("command", "function"),
    [
        ("simulate", "simulate"),
        ("reconstruct", "solve"),
        ("evaluate", "evaluate"),
        ("train", "train"),
    ],
)
def test_keywords_are_the_commands_flags_with_the_same_defaults(command, function):
    keywords = inspect.signature(getattr(package, function)).parameters
    for flag in typer.main.get_command(app).commands[command].params:
        if flag.opts[0].startswith("--") and flag.name not in SHELL_ONLY:
            assert flag.opts[0] == "--" + flag.name.replace("_", "-")
            default = "auto" if flag.name == "repair" else flag.default
            assert flag.required or keywords[flag.name].default == default, flag.name
