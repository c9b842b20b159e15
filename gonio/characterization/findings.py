"""What a characterization finds, and the calibration records that it is written into."""

import datetime
import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import tomli_w
from scipy.special import chdtri, ndtr

from gonio.characterization.plots import PlotData
from gonio.config.calibrations import Calibration
from gonio.errors import GonioError
from gonio.storage.run import Run
from gonio.tables.text import storable
from gonio.uncertainty.rounding import concise

_DIGITS = 9


class InconclusiveError(GonioError):
    """The readings are stored, and do not support a result."""


class Estimate(NamedTuple):
    """`parts` are the independent contributions to its standard uncertainty, by cause."""

    value: float
    parts: Mapping[str, float]
    unit: str = ""

    @property
    def u(self) -> float:
        return math.hypot(*self.parts.values())

    def stated(self) -> dict[str, float]:
        return {"value": self.value, "u": self.u}

    def __str__(self) -> str:
        size = max(abs(self.value), self.u)
        power = math.floor(math.log10(size)) if 0 < size < 1e-3 else 0
        digits = concise(self.value / 10**power, self.u / 10**power)
        return f"{digits}{f'e{power}' * bool(power)} {self.unit}".strip()


def spread(
    variance: float, dof: float, background: float = 0.0, u_background: float = 0.0, unit: str = ""
) -> Estimate:
    """The standard deviation that an observed variance leaves above a background.

    One that came out low by chance also seems the more certain. So u is a third of the way to
    the upper limit that χ² gives for the odds of three standard deviations.
    """
    value = math.sqrt(max(variance - background, 0.0))
    excess = variance * (dof / chdtri(dof, ndtr(3.0)) - 1)
    most = value**2 + math.hypot(excess, 3 * u_background)
    return Estimate(value, {"few independent values": (math.sqrt(most) - value) / 3}, unit)


@dataclass(frozen=True)
class Adoptable:
    """The content of one record."""

    summary: str
    valid_days: int
    values: dict[str, Any]  # keys of the bench file
    range_nm: tuple[float, float] | None = None
    of_sample: bool = False
    uniformity_rel: float | None = None


@dataclass(frozen=True)
class Findings:
    estimates: dict[str, Estimate]
    adoptable: list[Adoptable]
    plots: Sequence[PlotData]
    remarks: list[str] = field(default_factory=list)  # what the method assumes or cannot tell


def record_text(adoptable: Adoptable, findings: Findings, run: Run) -> str:
    date = datetime.date.fromisoformat(run.setup.started[:10])
    content = {
        "kind": run.setup.kind,
        "bench": run.bench.name,
        "date": date,
        "valid_until": date + datetime.timedelta(adoptable.valid_days),
        "range_nm": adoptable.range_nm,
        "sample": run.sample if adoptable.of_sample else None,
        "uniformity_rel": adoptable.uniformity_rel,
        "run": storable(run.path.name),
        "run_id": run.setup.run_id,
        "simulated": run.simulated,
        "summary": textwrap.shorten(adoptable.summary, 1000),
        "values": adoptable.values,
    }
    content = _plain({key: value for key, value in content.items() if value is not None})
    Calibration.model_validate(content)
    lines = [line for remark in findings.remarks for line in textwrap.wrap(remark, 98)]
    for name, estimate in findings.estimates.items():
        parts = ", ".join(f"{cause} {u:.2g}" for cause, u in estimate.parts.items())
        lines += textwrap.wrap(f"{name} = {estimate}; u from {parts}", 98, subsequent_indent="  ")
    return tomli_w.dumps(content) + "\n" + "".join(f"# {line}\n" for line in lines)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return float(f"{value:.{_DIGITS}g}") if isinstance(value, float) else value
