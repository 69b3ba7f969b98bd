"""The manual's commands, on small inputs. Those that need a GPU or real data are only parsed."""

import ast
import pkgutil
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from uuid import uuid4

import numpy as np
import pytest
import tifffile
import typer

from ctcli.cli import app
from ctcli.cli.examples import EXAMPLES
from ctcli.imaging.units import to_hu
from ctcli.imaging.volume import Placement
from ctcli.io import images
from ctcli.io.layout import Layout
from tests.cone import BODIES, cone, solid
from tests.support import COMMAND

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
REAL_DATA = r"(DATA|MAYO|RTK)/|.*\.xtekct$"
GUIDES = [
    "first-run",
    "own-scanner",
    "trust",
    "cone-beam",
    "large-scans",
    "clinical-projections",
    "orbits",
    "evaluating",
    "batch",
    "training",
    "own-method",
    "projector",
    "conventions",
    "python",
    "records",
]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(text):
    return [
        shlex.split(line, comments=True)
        for line in text.splitlines()
        if line.startswith(("ctcli ", "rm "))
    ]


@pytest.mark.parametrize(
    "page", [PAGES[0], *(ROOT / f"docs/{name}.md" for name in GUIDES)], ids=lambda page: page.stem
)
def test_a_guide_can_be_followed(ctcli, page, monkeypatch, request):
    monkeypatch.setattr(sys, "path", list(sys.path))
    mu = solid(BODIES, cone(image_size=32, pixel_size=3, slice_count=2, slice_spacing=3)).numpy()
    layout = Layout(mu.shape, (1.0, 1.0), Placement.centred(2, ((32, 32), (1.0, 1.0))), "fbp", 1)
    images.write("dicom_dir/", layout, to_hu(mu))
    for name in ("data", "patients/a", "patients/b"):
        shutil.copytree("dicom_dir", name)
    for patient in range(3):
        study = replace(layout, study=uuid4())
        images.write(f"others/{patient}/", study, to_hu(np.roll(mu, patient, 1)))
    tifffile.imwrite("dense.tif", mu, photometric="minisblack")
    np.save("mine.npy", to_hu(mu))
    ran, printed = 0, ""
    for language, text in blocks(page):
        if named := re.match(r"# (\w+\.(yaml|py))\n", text):
            Path(named[1]).write_text(text)
            if named[2] == "py":  # other tests have modules of the same names
                forget = partial(sys.modules.pop, Path(named[1]).stem, None)
                forget()
                request.addfinalizer(forget)
        elif language == "python":
            exec(text, {})
            ran += 1
        for words in commands(re.sub(r"--minutes \d+", "--steps 2", text)) if not language else ():
            if words[0] == "rm":
                Path(words[1]).unlink()
            elif "|" in words:
                line = " ".join(shlex.join(COMMAND) if word == "ctcli" else word for word in words)
                subprocess.run(line, shell=True, check=True, timeout=200)
            elif not any(re.match(REAL_DATA, word) for word in words):
                printed += ctcli(*words[1:]).out
                ran += 1
    assert ran
    if page.stem == "own-method":  # it promises a table with intervals
        assert re.search(r"nets:Net .*[+-][\d.]+ \(-?[\d.]+ to -?[\d.]+\)", printed)


@pytest.mark.parametrize(
    "name", ["admm-svnet", "admm-transnet", "transitnet", "mist", "ddptransformer"]
)
def test_a_papers_page_has_one_command_for_its_table(ctcli, name):
    found = (
        words for _, text in blocks(ROOT / f"docs/models/{name}.md") for words in commands(text)
    )
    words = next(words for words in found if "--table" in words)
    models = words[words.index("--model") + 1].split(",")
    small = [word.replace("TEST", "phantom") for word in words[1:]]
    lines = ctcli(*small, "--size 32 --markdown").out.splitlines()
    assert [line.split()[1] for line in lines[2 : 2 + len(models)]] == models


def test_every_command_in_the_manual_and_the_help_has_flags_that_exist():
    lines = [
        words[1:]
        for page in PAGES
        for _, text in blocks(page)
        for words in commands(text)
        if words[0] == "ctcli"
    ]
    lines += [example.split() for examples in EXAMPLES.values() for example in examples]
    known = typer.main.get_command(app).commands
    assert len(lines) > 50
    for name, *words in (line for line in lines if "|" not in line):
        flags = {
            flag
            for parameter in known[name].params
            for flag in (*parameter.opts, *parameter.secondary_opts)
        }
        assert {word for word in words if word.startswith("--")} <= flags, words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings
            ]


@pytest.mark.parametrize("path", sorted(ROOT.glob("benchmarks/[a-z]*.py")), ids=lambda p: p.stem)
def test_every_benchmark_finds_what_it_imports_of_ctcli(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("ctcli"):
            for name in node.names:
                pkgutil.resolve_name(f"{node.module}.{name.name}")
