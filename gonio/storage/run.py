"""A run, as its users see it."""

from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gonio.config.bench import Bench
from gonio.config.scan import Scan
from gonio.errors import RefusedError, suggest
from gonio.model.blocks import Block
from gonio.model.results import Results
from gonio.storage.setup import RunHistory, Setup
from gonio.uncertainty.budget import BudgetLine

if TYPE_CHECKING:
    from gonio.uncertainty.derived import Uncertain


def _read_only(column: NDArray[Any]) -> NDArray[Any]:
    """A script's `x /= x[0]` would otherwise change what is exported afterwards."""
    view = column.view()
    view.flags.writeable = False
    return view


class Run:
    """`run["brdf"]` is a column of the results table, with one entry for each requested point."""

    def __init__(
        self,
        path: Path,
        setup: Setup,
        history: RunHistory,
        results: Results | None,
        blocks: Callable[[], Iterator[Block]],
    ) -> None:
        self.path, self.setup, self.history = path, setup, history
        self._results, self.blocks = results, blocks
        self._uncertain: dict[str, Uncertain] = {}

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r}, sample={self.sample!r}, status={self.history.status!r})"

    @property
    def sample(self) -> str:
        return self.setup.sample

    @property
    def simulated(self) -> bool:
        return self.setup.simulated

    @property
    def complete(self) -> bool:
        return self.history.status == "complete"

    @property
    def metadata(self) -> dict[str, Any]:
        """What the plan was given in `RE(plan, operator="…")` or `RE.md`, and Bluesky's own."""
        return dict(self.history.metadata)

    @cached_property
    def bench(self) -> Bench:
        return Bench.from_files(self.setup.bench)

    @cached_property
    def scan(self) -> Scan | None:
        return None if self.setup.scan is None else Scan.from_files(self.setup.scan)

    @property
    def has_results(self) -> bool:
        return self._results is not None

    @property
    def results(self) -> Results:
        if self._results is None:
            raise RefusedError(f"{self.path}: a {self.setup.kind} run has readings, but no results")
        return self._results

    @cached_property
    def columns(self) -> dict[str, NDArray[Any]]:
        """The results table."""
        table = self.results.columns() | {"simulated": np.full(len(self), self.simulated)}
        table["not_evaluated"] = self.results.missing_words()
        if drawn := self.results.monte_carlo:
            table |= {"mc_mean": drawn.mean, "mc_u": drawn.u}
            for name, ends in (("", drawn.symmetric), ("shortest_", drawn.shortest)):
                table |= {f"mc_{name}low": ends[:, 0], f"mc_{name}high": ends[:, 1]}
        table["time_s"] = self.results.time_s
        return {name: _read_only(column) for name, column in table.items()}

    def __len__(self) -> int:
        return len(self.results.points)

    def __getitem__(self, column: str) -> NDArray[Any]:
        """Also the s and p behind an unpolarized result, such as `brdf_s` and `u_brdf_s`."""
        if column in self.columns:
            return self.columns[column]
        if budget := self.results.budgets.get(column.removeprefix("u_")):
            return _read_only(budget.u if column.startswith("u_") else budget.value)
        raise KeyError(f"{column!r} is no column; {suggest(column, self.columns)}")

    def budget(self, point: int) -> list[BudgetLine]:
        """A line for each input of one point's result."""
        if not 0 <= point < len(self):
            raise RefusedError(f"{self.path}: has the points 0 to {len(self) - 1}, not {point}")
        return self.results.budget.lines(point)

    def uncertain(self, column: str | None = None) -> "Uncertain":
        """A column that carries its correlations through indexing, arithmetic, sums and means."""
        from gonio.uncertainty.derived import Uncertain

        name = self.results.measurand if column in (None, "radiance_factor") else str(column)
        known = set(self.results.budgets)
        if self.results.quantity.has_radiance_factor:
            known.add("radiance_factor")
        if column is not None and column not in known:
            raise KeyError(f"{column!r} has no budget; {suggest(str(column), known)}")
        if not self._uncertain:
            budgets = self.results.budgets
            self._uncertain = dict(zip(budgets, Uncertain.jointly(*budgets.values()), strict=True))
        found: Uncertain = self._uncertain[name]
        return found * np.pi if column == "radiance_factor" else found
