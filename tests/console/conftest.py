from contextlib import ExitStack, closing

import pytest

from gonio.acquisition.simulating import Simulation
from gonio.config.presets import load_bench
from gonio.console import draft
from gonio.console.controller import ConsoleController

from helpers.browsing import serving
from helpers.support import optional

_TOP_SPEED = Simulation()


@pytest.fixture
def new_controller(tmp_path, monkeypatch):
    monkeypatch.setattr(draft, "_DEBOUNCE_S", 0.02)
    with ExitStack() as controllers:

        def new(bench="rosi", simulation=_TOP_SPEED):
            controller = ConsoleController(load_bench(bench), tmp_path / "data", simulation)
            return controllers.enter_context(closing(controller))

        yield new


@pytest.fixture
def controller(new_controller):
    return new_controller()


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
