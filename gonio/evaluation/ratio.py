"""The signal ratio Sr/Si, the first factor of every measurement equation.

The net signal of a block, reflected or incident, is

    S = (light − dark − dark drift) / (G · cG · cR · (monitor − monitor's dark) / cM)

G is the preamplifier's nominal gain. cG, cR and cM are calibration factors near 1 for that gain,
for the meter's range and for the monitor's range. All blocks read with one setting share its
factor, so it cancels where both signals use the same. The dark drift is zero with an uncertainty.

Si is a weighted sum of incident signals, with the weights from `reduction`. On a relative bench the
standard's signal takes its place.

`x(input, entries)` gives an input's value (see `builder`). `rows` selects the points to evaluate,
whereas `row` has for each of them a row in a table of `BlockMeans`.
"""

import math
from collections.abc import Callable

import numpy as np

from gonio.config.bench import Bench
from gonio.config.optics import Factors
from gonio.evaluation.builder import EquationBuilder, with_neutral
from gonio.evaluation.signals import BeamMeans, BlockMeans
from gonio.model.arrays import Floats, Ints, Mask
from gonio.uncertainty.dual import Number, Rows, Variables
from gonio.uncertainty.inputs import UNUSED, Input

_BEAMS = ("reflected", "incident")

# A factor for incident or reference signals, as a function of their rows among the means.
IncidentFactor = Callable[[Variables, Ints], Number]


class _NetSignalEquation:
    """The equation of S for one beam, with the means of its blocks as input quantities."""

    def __init__(self, name: str, means: BeamMeans, unit: str) -> None:
        light, dark = means.light, means.dark
        self.means = light

        def noise_input(name: str, value: Floats, u: Floats, dof: Floats, blocks: Ints) -> Input:
            return Input(name, value, u, dof, unit, "A", labels=blocks, effect="noise", scope="run")

        self._light = noise_input(name, light.value, light.u, light.dof, light.block)
        self._dark = self._monitor_dark = self._dark_drift = None
        if len(dark.block) > 1:  # more than the neutral row
            self._dark = noise_input(f"{name}_dark", dark.value, dark.u, dark.dof, dark.block)
        if dark.monitor.any() or dark.u_monitor.any():
            self._monitor_dark = noise_input(
                f"{name}_monitor_dark", dark.monitor, dark.u_monitor, dark.dof, dark.block
            )
        if light.u_dark_drift.any():
            self._dark_drift = Input.of(
                f"{name}_dark_drift",
                0,
                light.u_dark_drift,
                unit=unit,
                type="A",
                labels=light.block,
                effect="drift",
                scope="run",
            )
        self._gain = np.nan_to_num(light.gain_v_per_a, nan=1.0)
        # Calibration factors: the input, its entry for each row, and whether it is the monitor's.
        self.factors: list[tuple[Input, Ints, bool]] = []

    def __call__(self, x: Variables, row: Ints) -> Number:
        """Evaluate S for the given rows of the means."""
        dark_row = self.means.dark[row]
        signal, divisor = x(self._light, row), self.means.monitor[row]
        if self._dark:
            signal = signal - x(self._dark, dark_row)
        if self._dark_drift:
            signal = signal - x(self._dark_drift, row)
        if self._monitor_dark:
            divisor = divisor - x(self._monitor_dark, dark_row)
        divisor = divisor * self._gain[row]
        for quantity, entry, of_monitor in self.factors:
            factor = x(quantity, entry[row])
            divisor = divisor / factor if of_monitor else divisor * factor
        return signal / divisor


class SignalRatios:
    """The equation of Sr/Si for all measured points.

    Attributes:
        reflected: The equation of a reflected block's net signal.
        incident: The equation of an incident or reference block's net signal.
        incident_factor: If set, it multiplies each of the signals that are summed to Si. A relative
            bench uses it for the standard's cosine, which differs from pose to pose.
    """

    def __init__(self, builder: EquationBuilder) -> None:
        self._builder, self._signals = builder, builder.signals
        bench = builder.bench
        units = {_reading_unit(bench, name) for name in builder.detector_masks}
        unit = units.pop() if len(units) == 1 else ""
        self.reflected = _NetSignalEquation("reflected", self._signals.reflected, unit)
        name = "reference" if bench.is_relative else "incident"
        self.incident = _NetSignalEquation(name, self._signals.incident, unit)
        self.incident_factor: IncidentFactor | None = None
        for name, where in builder.detector_masks.items():
            self._add_setting_factors(name, where)

    def __call__(self, x: Variables, rows: Rows) -> list[Number]:
        """Evaluate Sr/Si, once for each state of polarization."""
        return [
            self.reflected(x, row[rows]) / self.incident_signal(x, rows, state)
            for state, row in enumerate(self._signals.reflected_row)
        ]

    def incident_signal(self, x: Variables, rows: Rows, state: int) -> Number:
        """Evaluate Si in one state of polarization, at the time of the reflected signal."""
        signals, parts = self._signals, []
        for row, weight in zip(
            signals.incident_row[state], signals.incident_weight[state], strict=True
        ):
            factor = weight[rows]
            if self.incident_factor:
                factor = factor * self.incident_factor(x, row[rows])
            parts.append(self.incident(x, row[rows]) * factor)
        return sum(parts[1:], parts[0])

    def _add_setting_factors(self, name: str, where: Mask) -> None:
        """Add the calibration factors of one detector's gains and ranges."""
        detector, signals = self._builder.bench.detectors[name], self._signals
        beams = (self.reflected, self.incident)
        in_use = (
            _rows_in_use(self.reflected.means, signals.reflected_row, where),
            _rows_in_use(self.incident.means, signals.incident_row, where),
        )
        u_gain, u_range = detector.u_gain_ratio_rel, detector.u_range_ratio_rel
        for kind, column, u_ratio, measured, effect in (
            ("gain", "gain_v_per_a", u_gain, detector.gain_factors, "gain-ratio"),
            ("range", "range", u_range, detector.range_factors, "non-linearity"),
            ("monitor_range", "monitor_range", u_range, None, "non-linearity"),
        ):
            # Like `in_use`, this has the reflected beam's array first, then the incident beam's.
            settings = [getattr(beam.means, column) for beam in beams]
            if kind == "monitor_range" and np.isnan(settings[0][in_use[0]]).all():
                continue
            if u_ratio is None and measured is None:
                if kind == "range" or (kind == "gain" and detector.preamp):
                    self._builder.mark_not_evaluated(effect, where)
                continue
            # Where the setting was not recorded, each beam counts as having one of its own:
            # −1 stands for the reflected beam's and −2 for the incident beam's.
            settings = [np.nan_to_num(each, nan=-1 - n) for n, each in enumerate(settings)]
            used = np.unique(np.concatenate([s[m] for s, m in zip(settings, in_use, strict=True)]))
            quantity, incomplete = _setting_factors(
                f"{kind}_{name}", used, u_ratio, measured, effect
            )
            if incomplete:
                self._builder.mark_not_evaluated(effect, where)
            for beam, setting, mask in zip(beams, settings, in_use, strict=True):
                entry = np.where(mask, np.searchsorted(used, setting), UNUSED)
                beam.factors.append((quantity, entry, kind == "monitor_range"))


def _reading_unit(bench: Bench, detector: str) -> str:
    """Return the unit of a detector's readings as a budget spells it, or "" if it is unknown."""
    meter = bench.instruments[bench.detectors[detector].meter]
    unit = meter.detector_kind.unit or meter.model.signal_unit
    return unit.replace("²", "2")  # stored budgets write a square as in "mm2"


def _rows_in_use(means: BlockMeans, rows: Ints, where: Mask) -> Mask:
    """Return which means the points in `where` use. The last axis of `rows` is the points'."""
    in_use = np.zeros(len(means.block), dtype=bool)
    in_use[rows if where.all() else rows[..., where]] = True
    in_use[UNUSED] = False
    return in_use


def _setting_factors(
    name: str, settings: Floats, u_ratio: float | None, measured: Factors | None, effect: str
) -> tuple[Input, bool]:
    """Make an input with a calibration factor for each gain or range in `settings`.

    Args:
        name: The input's name.
        settings: The distinct settings that were used.
        u_ratio: The stated relative uncertainty of the ratio between two settings.
        measured: Calibrated factors, which take precedence for the settings that they list.
        effect: The input's heading in the budget.

    Returns:
        The input, and whether there is a setting whose uncertainty is unknown.
    """
    size = len(settings) + 1  # with the neutral entry
    # Two independent factors make up a ratio. A measured table has its own reference, so a
    # setting that it lacks carries the ratio's whole uncertainty.
    u_unlisted = (u_ratio or 0.0) / (1 if measured else math.sqrt(2))
    value, u = np.ones(size), np.full(size, u_unlisted)
    u[UNUSED] = 0.0
    correlation, known = None, np.zeros(0, np.intp)
    if measured:
        known, listed = np.nonzero(
            np.isclose(settings[:, None], measured.settings, rtol=1e-6, atol=0)
        )
        value[known], u[known] = np.take(measured.value, listed), np.take(measured.u, listed)
        if measured.correlation:
            correlation = np.eye(size)
            stated = np.array(measured.correlation)
            correlation[np.ix_(known, known)] = stated[np.ix_(listed, listed)]
    labels = [f"{setting:g}" if setting > 0 else _BEAMS[int(-1 - setting)] for setting in settings]
    quantity = Input.of(
        name, value, u, labels=with_neutral(labels, ""), correlation=correlation, effect=effect
    )
    return quantity, u_ratio is None and len(known) < len(settings)
