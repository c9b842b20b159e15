from contextlib import ExitStack, closing

import pytest

from gonio.acquisition.simulating import Simulation
from gonio.config.presets import load_bench
from gonio.console import draft
from gonio.console.desk import Desk

from helpers.browsing import serving
from helpers.support import optional

_AT_ONCE = Simulation()


@pytest.fixture
def new_desk(tmp_path, monkeypatch):
    monkeypatch.setattr(draft, "_TYPING_S", 0.02)
    with ExitStack() as desks:

        def new(bench="rosi", simulation=_AT_ONCE):
            desk = Desk(load_bench(bench), tmp_path / "data", simulation)
            return desks.enter_context(closing(desk))

        yield new


@pytest.fixture
def desk(new_desk):
    return new_desk()


@pytest.fixture(scope="session")
def served(tmp_path_factory):
    """One server for all tests, since it takes seconds to start. Each leaves it idle."""
    optional("nicegui", "console")
    folder = tmp_path_factory.mktemp("served")
    with (
        (folder / "errors.txt").open("w") as errors,
        serving(folder / "data", errors=errors) as server,
    ):
        yield server
    assert "Traceback" not in (folder / "errors.txt").read_text(encoding="utf-8")
