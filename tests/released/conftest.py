"""Fixtures for the tests of the released interface.

These tests use only what the manual of release 0.1.0 makes public. Later releases must pass them
unchanged, so they check that a name is still there and allow further ones. The one exception is a
result that a release corrects, which the test then names.
"""

import contextlib
import csv
import importlib
import io
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import pytest

FILES = Path(__file__).with_name("files")
ENTRY_POINT = "import sys; from gonio.cli import main; sys.exit(main())"


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    def json(self):
        return json.loads(self.out)

    def rows(self):
        return list(csv.DictReader(io.StringIO(self.out)))


@pytest.fixture(scope="session")
def command():
    """Calls the `gonio` command in this process, and asserts its exit status unless None."""
    from gonio.cli import main

    def call(*arguments, status=0):
        out, err = io.StringIO(), io.StringIO()
        with (
            pytest.MonkeyPatch.context() as patch,
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
        ):
            patch.setattr(sys, "argv", ["gonio", *map(str, arguments)])
            try:
                code = main()
            except SystemExit as ended:
                code = ended.code
        outcome = Outcome(code or 0, out.getvalue(), err.getvalue())
        assert status in (None, outcome.status), outcome.err + outcome.out
        return outcome

    return call


@pytest.fixture(scope="session")
def running_command():
    """Starts a `gonio` command as a process, waits for `ready(output)`, and ends it afterwards."""

    @contextlib.contextmanager
    def start(folder, ready, *arguments, **variables):
        log = folder / "output.txt"
        with log.open("wb") as output:
            process = subprocess.Popen(
                [sys.executable, "-c", ENTRY_POINT, *map(str, arguments)],
                stdout=output,
                stderr=output,
                cwd=folder,
                env=os.environ | variables,
            )
        try:
            deadline_s = time.monotonic() + 120
            while not (found := ready(text := log.read_text("utf-8", "replace"))):
                assert process.poll() is None, log.read_text("utf-8", "replace")
                assert time.monotonic() < deadline_s, text
                time.sleep(0.1)
            yield process, found
        finally:
            process.terminate()
            try:
                process.wait(60)
            finally:
                process.kill()

    return start


@pytest.fixture(scope="session")
def unused_port():
    def find():
        with socket.create_server(("127.0.0.1", 0)) as held:
            return held.getsockname()[1]

    return find


@pytest.fixture(scope="session")
def from_extra():
    """Imports a module of an extra. If it is absent the test skips; under GONIO_TEST_ALL, fails."""

    def load(module, extra):
        try:
            return importlib.import_module(module)
        except ImportError:
            reason = f"{module} is not installed; it comes with the extra {extra!r}"
        if os.environ.get("GONIO_TEST_ALL"):
            pytest.fail(reason)
        pytest.skip(reason)

    return load


@pytest.fixture(scope="session")
def copy_of_files(tmp_path_factory):
    """Copies a folder of `files`, since gonio may write beside a bench file."""
    return lambda name: shutil.copytree(FILES / name, tmp_path_factory.mktemp(name) / name)


@pytest.fixture
def user_folder(copy_of_files, monkeypatch):
    """A fresh copy of `files/lab` as the working folder."""
    folder = copy_of_files("lab")
    monkeypatch.chdir(folder)
    return folder


@pytest.fixture(scope="session")
def small_run(command, copy_of_files):
    """Four points on `rosi`, with a door that opens once so that the log has lines."""
    folder = copy_of_files("lab")
    options = ("--bench", "rosi", "--simulate", "--seed", 3, "--fault", "door@30+5")
    command("run", folder / "small.toml", "--out", folder / "small.h5", *options)
    return folder / "small.h5"


@pytest.fixture(scope="session")
def array_run(command, copy_of_files):
    """Two points on `csic`: a relative bench with an array detector."""
    folder = copy_of_files("lab")
    options = ("--bench", "csic", "--simulate", "--ideal")
    command("run", folder / "relative.toml", "--out", folder / "array.h5", *options)
    return folder / "array.h5"
