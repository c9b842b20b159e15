"""Sr/Si: net signals over their gains and monitors, the incident one interpolated in time."""

import math
from collections.abc import Callable

import numpy as np

from gonio.config.optics import Factors
from gonio.evaluation.signals import Side
from gonio.evaluation.terms import Terms, with_neutral
from gonio.model.arrays import Floats, Ints
from gonio.uncertainty.dual import Number, Rows, Variables
from gonio.uncertainty.inputs import UNUSED, Input

_SIDES = ("reflected", "incident")

# Multiplies one incident or reference signal, given its rows among the means.
Weighting = Callable[[Variables, Ints], Number]


class _Net:
    """One side's (light − dark) / (gain × net monitor × range factors), by row."""

    def __init__(self, name: str, side: Side, unit: str) -> None:
        light, dark = side.light, side.dark
        self.means = light

        def read(name: str, value: Floats, u: Floats, dof: Floats, blocks: Ints) -> Input:
            return Input(name, value, u, dof, unit, "A", labels=blocks, effect="noise", scope="run")

        self._light = read(name, light.value, light.u, light.dof, light.block)
        self._dark = self._monitor_dark = self._dark_drift = None
        if len(dark.block) > 1:
            self._dark = read(f"{name}_dark", dark.value, dark.u, dark.dof, dark.block)
        if dark.monitor.any() or dark.u_monitor.any():
            self._monitor_dark = read(
                f"{name}_monitor_dark", dark.monitor, dark.u_monitor, dark.dof, dark.block
            )
        if light.u_dark_drift.any():
            self._dark_drift = Input.of(
                f"{name}_dark_drift", 0, light.u_dark_drift,
                unit=unit, type="A", labels=light.block, effect="drift", scope="run",
            )  # fmt: skip
        self._gain = np.nan_to_num(light.gain_v_per_a, nan=1.0)
        # Each with its entry by row, and whether it belongs to the monitor.
        self.factors: list[tuple[Input, Ints, bool]] = []

    def __call__(self, x: Variables, row: Ints) -> Number:
        dark_row = self.means.dark[row]
        signal, below = x(self._light, row), self.means.monitor[row]
        if self._dark:
            signal = signal - x(self._dark, dark_row)
        if self._dark_drift:
            signal = signal - x(self._dark_drift, row)
        if self._monitor_dark:
            below = below - x(self._monitor_dark, dark_row)
        below = below * self._gain[row]
        for quantity, entry, of_monitor in self.factors:
            factor = x(quantity, entry[row])
            below = below / factor if of_monitor else below * factor
        return signal / below


class Ratios:
    def __init__(self, terms: Terms) -> None:
        self._terms, self._signals = terms, terms.signals
        bench = terms.bench
        meters = (bench.instruments[bench.detectors[name].meter] for name in terms.detectors)
        units = {meter.model.signal_unit for meter in meters}
        unit = units.pop() if len(units) == 1 else ""
        self.reflected = _Net("reflected", self._signals.reflected, unit)
        name = "reference" if bench.is_relative else "incident"
        self.incident = _Net(name, self._signals.incident, unit)
        self.weighting: Weighting | None = None
        for name, where in terms.detectors.items():
            self._add_factors(name, where)

    def __call__(self, x: Variables, rows: Rows) -> list[Number]:
        """The ratio in each state of polarization."""
        return [
            self.reflected(x, row[rows]) / self.incident_signal(x, rows, state)
            for state, row in enumerate(self._signals.reflected_row)
        ]

    def incident_signal(self, x: Variables, rows: Rows, state: int) -> Number:
        signals, parts = self._signals, []
        for row, weight in zip(
            signals.incident_row[state], signals.incident_weight[state], strict=True
        ):
            share = weight[rows]
            if self.weighting:
                share = share * self.weighting(x, row[rows])
            parts.append(self.incident(x, row[rows]) * share)
        return sum(parts[1:], parts[0])

    def _add_factors(self, name: str, where: np.ndarray) -> None:
        detector, signals = self._terms.bench.detectors[name], self._signals
        served = []
        for net, rows in (
            (self.reflected, signals.reflected_row),
            (self.incident, signals.incident_row),
        ):
            served.append(np.zeros(len(net.means.block), dtype=bool))
            served[-1][rows if where.all() else rows[..., where]] = True
            served[-1][UNUSED] = False
        u_gain, u_range = detector.u_gain_ratio_rel, detector.u_range_ratio_rel
        for prefix, column, u_ratio, measured, effect in (
            ("gain", "gain_v_per_a", u_gain, detector.gain_factors, "gain-ratio"),
            ("range", "range", u_range, detector.range_factors, "non-linearity"),
            ("monitor_range", "monitor_range", u_range, None, "non-linearity"),
        ):
            nets = (self.reflected, self.incident)
            settings = [getattr(net.means, column) for net in nets]
            if prefix == "monitor_range" and np.isnan(settings[0][served[0]]).all():
                continue
            if u_ratio is None and measured is None:
                if prefix == "range" or (prefix == "gain" and detector.preamp):
                    self._terms.leave_out(effect, where)
                continue
            # Where the setting was not recorded, each side counts as having one of its own.
            settings = [np.nan_to_num(each, nan=-1 - n) for n, each in enumerate(settings)]
            used = np.unique(np.concatenate([s[m] for s, m in zip(settings, served, strict=True)]))
            quantity, unknown = _setting_factors(
                f"{prefix}_{name}", used, u_ratio, measured, effect
            )
            if unknown:
                self._terms.leave_out(effect, where)
            for net, setting, mask in zip(nets, settings, served, strict=True):
                entry = np.where(mask, np.searchsorted(used, setting), UNUSED)
                net.factors.append((quantity, entry, prefix == "monitor_range"))


def _setting_factors(
    name: str, settings: Floats, u_ratio: float | None, measured: Factors | None, effect: str
) -> tuple[Input, bool]:
    """A factor for each setting, which cancels where both signals use the same one; and whether
    nothing is known of some setting."""
    size = len(settings) + 1
    # Two independent factors make up a ratio. A measured table has its own reference, so a
    # setting that it lacks carries the ratio's whole uncertainty.
    value, u = np.ones(size), np.full(size, (u_ratio or 0.0) / (1 if measured else math.sqrt(2)))
    u[UNUSED] = 0.0
    correlation, known = None, np.zeros(0, np.intp)
    if measured:
        known, source = np.nonzero(np.isclose(settings[:, None], measured.settings, 1e-6, 0))
        value[known], u[known] = np.take(measured.value, source), np.take(measured.u, source)
        if measured.correlation:
            correlation = np.eye(size)
            correlation[np.ix_(known, known)] = np.array(measured.correlation)[
                np.ix_(source, source)
            ]
    labels = [f"{setting:g}" if setting > 0 else _SIDES[int(-1 - setting)] for setting in settings]
    quantity = Input.of(
        name, value, u, labels=with_neutral(labels, ""), correlation=correlation, effect=effect
    )
    return quantity, u_ratio is None and len(known) < len(settings)
