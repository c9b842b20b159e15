"""The detectors with their preamplifiers, meters and monitors."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from gonio.devices.base import Instruments, Role
from gonio.devices.drivers.kinds import Meter, Preamp, Samples
from gonio.devices.faults import FaultError, PassingFaultError
from gonio.devices.links.tasks import Task, together
from gonio.devices.ranging import Ranger, Step
from gonio.devices.readings import check_steady
from gonio.model.blocks import DARK, Block
from gonio.planning.steps import AcquisitionStep

_SETTLED_REL = 1e-6
_MAX_CHANGES = 20
_NOISE_PEAK = 5.0  # standard deviations

# How many times too large the variance of a block's mean still is.
Shortfall = Callable[[Block], float]


class Detector(Role):
    """Chooses gains and ranges, waits for settling, and hands out no overloaded reading."""

    def __init__(self, instruments: Instruments) -> None:
        super().__init__("detector", instruments)
        rangers: dict[tuple[str, str | None], Ranger] = {}
        self._chains: dict[str, list[Ranger]] = {}  # the signal's, then the monitor's
        for name, entry in self.bench.detectors.items():
            wired = [(entry.meter, entry.preamp), *([(entry.monitor, None)] * bool(entry.monitor))]
            for meter, preamp in wired:
                ranger = Ranger(
                    instruments.of(meter or "", Meter), instruments.optional(preamp, Preamp)
                )
                self._chains.setdefault(name, []).append(
                    rangers.setdefault((meter or "", preamp), ranger)
                )
        self._rangers = list(rangers.values())
        self._in_use = ""
        self._last: Block | None = None

    def forget(self) -> None:
        for ranger in self._rangers:
            ranger.forget()

    def state(self) -> dict[str, Any]:
        last = self._last
        return {
            "in_use": self._in_use,
            "signal": float(last.signal.mean()) if last else math.nan,
            "gain_v_per_a": last.gain_v_per_a if last else math.nan,
            "range": last.range if last else math.nan,
        }

    def preset(self, take: AcquisitionStep) -> Task[None]:
        """Take the setting that will probably serve, before the light arrives."""
        if take.path.detector != self._in_use:
            self.forget()  # two detectors may share a meter
            self._in_use = take.path.detector
        for ranger, keys in zip(self._chains[self._in_use], self._keys(take), strict=False):
            ranger.recall(*keys)
            if take.held and ranger is self._chains[self._in_use][0]:
                ranger.step = Step.of(*take.held)
            yield from ranger.apply()

    def read_light(self, take: AcquisitionStep, shortfall: Shortfall | None = None) -> Task[Block]:
        chain = self._chains[take.path.detector]
        for _ in range(_MAX_CHANGES):
            yield from self._settle(chain)
            series = yield from self._sample(take, 1)
            if not self._adjust(take, chain, series):
                block = yield from self._complete(take, take.role, series, shortfall)
                if block is not None and not self._too_noisy(take, chain[0], block):
                    for ranger, keys in zip(chain, self._keys(take), strict=False):
                        ranger.remember(*keys)
                    self._last = block
                    return block
                if block is None:
                    self._adjust(take, chain, series)
        raise PassingFaultError(
            f"{take.path.detector}: the signal is too unsteady to choose a range. Check the "
            "source and the detector's cables"
        )

    def read_dark(self, take: AcquisitionStep, shortfall: Shortfall | None = None) -> Task[Block]:
        """On the gain and ranges of the light that was just read."""
        chain = self._chains[take.path.detector]
        yield from self._settle(chain)
        empty = [Samples([], [], False) for _ in chain]
        block = yield from self._complete(take, take.role + DARK, empty, shortfall)
        if block is None:
            raise PassingFaultError(
                f"{take.path.detector}: is overloaded in the dark. Check for stray light"
            )
        return block

    def steps(self, detector: str) -> list[Step]:
        """The gains and ranges that it chooses among, the most sensitive first."""
        return self._chains[detector][0].steps

    def chosen(self, take: AcquisitionStep) -> list[Step]:
        return [ranger.step for ranger in self._chains[take.path.detector]]

    def probe(self, take: AcquisitionStep, steps: list[Step] | None = None) -> Task[float]:
        """One reading for a check, on the present gains and ranges or on those given."""
        chain = self._chains[take.path.detector]
        if steps:
            yield from self.preset(take)
            for ranger, step in zip(chain, steps, strict=True):
                ranger.step = step
        yield from self._settle(chain)
        signal, *_ = yield from self._sample(take, 1)
        return math.nan if signal.overloaded else float(np.mean(signal.values))

    def setting(self, take: AcquisitionStep) -> Hashable:
        """What a dark reading must share with the light one."""
        return take.role, take.path.detector, *(step.capacity for step in self.chosen(take))

    @staticmethod
    def _keys(take: AcquisitionStep) -> list[list[Hashable]]:
        path, wavelength = take.path, repr(take.wavelength_nm)
        # The monitor keeps one range for incident and reflected light, so its factor cancels.
        return [
            [(role, path, wavelength), (role, path), (role, path.detector)]
            for role in (take.role, "monitor")
        ]

    @staticmethod
    def _adjust(take: AcquisitionStep, chain: list[Ranger], series: list[Samples]) -> bool:
        if take.held:
            if series[0].overloaded:
                raise PassingFaultError(
                    f"{take.path.detector}: is overloaded on the range that it has to keep. "
                    "Check that the source is steady, and for stray light"
                )
            return len(chain) > 1 and series[1].overloaded and chain[1].adjust(series[1])
        changed = [ranger.adjust(each) for ranger, each in zip(chain, series, strict=True)]
        return any(changed)

    @staticmethod
    def _too_noisy(take: AcquisitionStep, ranger: Ranger, block: Block) -> bool:
        """Noise that nearly fills the range would overload it in the dark. Chooses the next."""
        signal = block.signal
        if take.held or signal.ndim > 1 or ranger.step == ranger.steps[-1]:
            return False
        fills = abs(signal.mean()) + _NOISE_PEAK * signal.std() > block.range
        return bool(fills) and ranger.adjust(Samples([], [], overloaded=True))

    def _settle(self, chain: list[Ranger]) -> Task[None]:
        for ranger in chain:
            yield from ranger.apply()
        yield from together(self.clock, *(ranger.meter.settle(_SETTLED_REL) for ranger in chain))

    def _sample(self, take: AcquisitionStep, count: int) -> Task[list[Samples]]:
        name = take.path.detector
        reading_s = self.bench.detectors[name].reading_s
        return together(self.clock, *(r.meter.sample(count, reading_s) for r in self._chains[name]))

    def _complete(
        self, take: AcquisitionStep, role: str, series: list[Samples], shortfall: Shortfall | None
    ) -> Task[Block | None]:
        """Extends `series` until there are enough readings; None after an overload."""
        wanted = take.readings
        while True:
            if more := wanted - len(series[0].values):
                for at, new in enumerate((yield from self._sample(take, more))):
                    old = series[at]
                    values: Any = [*old.values, *new.values]
                    series[at] = Samples(values, old.times_s + new.times_s, new.overloaded)
                if any(each.overloaded for each in series):
                    return None
            block = self._block(take, role, series)
            if (
                shortfall is None
                or wanted >= take.max_readings
                or (excess := shortfall(block)) <= 1
            ):
                block.sequential = shortfall is not None and wanted < take.max_readings
                check_steady(block)
                return block
            # Half of what seems to be missing, since that is itself only an estimate.
            wanted = min(wanted + math.ceil(wanted * (min(excess, 9) - 1) / 2), take.max_readings)

    def _block(self, take: AcquisitionStep, role: str, series: list[Samples]) -> Block:
        signal, *monitor = self._chains[take.path.detector]
        filter_s, filter_order = signal.meter.low_pass
        channels = signal.meter.entry.channels
        if (size := np.size(series[0].values[0])) != (len(channels) if channels else 1):
            raise FaultError(  # a lab's own driver; its values would land on wrong wavelengths
                f"{signal.meter.name}: a reading has {size} values. "
                "Correct its channels_nm in the bench file"
            )
        return Block(
            role=role,
            signal=np.array(series[0].values),
            monitor=np.array(series[1].values if monitor else [], dtype=float),
            time_s=np.array(series[0].times_s),
            source=take.path.source,
            detector=take.path.detector,
            gain_v_per_a=signal.step.gain_v_per_a,
            range=signal.step.range,
            monitor_range=monitor[0].step.range if monitor else math.nan,
            filter_s=filter_s,
            filter_order=filter_order,
        )
