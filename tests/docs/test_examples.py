"""The manual's examples, run in order in an empty folder, and its links."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import gonio
from gonio.cli import app
from gonio.model.blocks import BLOCK_FIELDS
from gonio.model.flags import EFFECTS, Flag

from helpers.manual import DOCS, manual_text
from helpers.running import cli

PAGES = [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]


def follow(page, monkeypatch):
    names = {}
    for language, block in re.findall(r"(?ms)^```(\w+)\n(.*?)^```", manual_text(page)):
        if language == "python":
            exec(compile(block, page, "exec"), names)
        elif language == "toml":
            Path(re.match(r"# (\S+)", block)[1]).write_text(block, encoding="utf-8")
        else:
            for line in block.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                if program == "cd":
                    monkeypatch.chdir(*arguments)
                    continue
                outcome = cli(*arguments)
                assert outcome.status == int(line.partition("# exits ")[2] or 0), outcome.err
    return names


def test_the_tutorial_and_its_run_read_with_h5py(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    follow("tutorial.md", monkeypatch)
    assert "White tile 17" in Path("tile.html").read_text(encoding="utf-8")
    assert gonio.open_run("again.h5")["brdf"] == pytest.approx(
        gonio.open_run("tile.h5")["brdf"], rel=3e-3
    )
    follow("reference/run-file.md", monkeypatch)
    assert "incident [" in capsys.readouterr().out


def test_the_python_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = follow("how-to/measure-from-python.md", monkeypatch)
    assert names["ratio"].u / names["ratio"].value < names["band"].u / names["band"].value
    assert gonio.open_run("mine.h5").complete


def test_the_guide_to_the_devices(monkeypatch, capsys):
    plt.switch_backend("agg")
    names = follow("how-to/use-the-devices.md", monkeypatch)
    plt.close("all")
    assert "one shadows the other" in capsys.readouterr().out
    assert names["lock_in"].value.get() > 0.05  # volts; in the dark it reads microvolts


def test_the_guide_to_plans_of_one_s_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = follow("how-to/write-a-plan.md", monkeypatch)
    assert len(names["series"]) == 8
    assert 2 <= len(gonio.open_run("stable.h5")) < 21
    assert gonio.open_run("face.h5")["x_mm"].tolist() == [-5, 0, 5]


def anchors(page):
    found = []
    prose = re.sub(r"(?ms)^```.*?^```", "", page.read_text(encoding="utf-8"))
    for title in re.findall(r"(?m)^#+ (.*)", prose):
        anchor = re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-")
        found.append(f"{anchor}-1" if anchor in found else anchor)
    return found


@pytest.mark.parametrize("page", PAGES, ids=lambda page: f"{page.parent.name}/{page.name}")
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{path}#{anchor}"


def test_an_index_lists_every_page():
    listed = {
        index.parent / path
        for index in DOCS.rglob("index.md")
        for path in re.findall(r"\]\(([^)#]+)\)", index.read_text(encoding="utf-8"))
    }
    assert set(PAGES[1:]) - listed == {DOCS / "index.md"}


def test_messages_and_docstrings_name_pages_that_exist():
    named = {
        path
        for folder in ("gonio", "devices", "plans", "simulators", "configs")
        for source in (DOCS.parent / folder).rglob("*")
        if source.suffix in (".py", ".toml")
        for path in re.findall(r"docs/([\w/-]+\.md)", source.read_text(encoding="utf-8"))
    }
    assert named
    assert [path for path in named if not (DOCS / path).exists()] == []


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("commands.md", [c.name or c.callback.__name__ for c in app.registered_commands]),
        ("effects-and-flags.md", [*EFFECTS, *(flag.words for flag in Flag)]),
        ("run-file.md", BLOCK_FIELDS),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_reference_is_whole(page, names):
    text = manual_text(f"reference/{page}")
    assert [name for name in names if not re.search(rf"`(gonio\.)?{name}\b", text)] == []
