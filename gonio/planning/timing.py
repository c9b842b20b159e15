"""How long the bench takes. The instruments' own delays are typical ones, not a unit's."""

import math
from collections.abc import Mapping

from gonio.config.bench import Bench
from gonio.config.lightpaths import LightPath, stage_positions
from gonio.planning.motion import MotionPlanner, Pose
from gonio.planning.steps import AcquisitionStep, Bracket

EXCHANGE_S = 30.0  # an operator's, for one sample
_DRIVE_START_S, _DRIVE_NM_PER_S, _GRATING_S, _FILTER_S = 0.25, 100.0, 6.0, 1.5
_SHUTTER_S = 0.1
_CHECKS_S = 0.25  # the queries around each block
_ARRIVAL_S = 0.5  # the shutter, and seeing that a move has ended
_TURN_START_S, _TURN_DEG_PER_S = 0.2, 480.0
_RANGING_STEPS = 2.5


class Timing:
    def __init__(self, bench: Bench, motions: Mapping[str, MotionPlanner], own_darks: bool) -> None:
        self._bench, self._motions, self._own_darks = bench, motions, own_darks
        self._moves_s: dict[tuple[str, Pose, Pose], float] = {}
        self._kinds = {name: bench.detector_kind(name) for name in bench.detectors}
        self._settle_s = {name: self._settling_s(name) for name in bench.detectors}

    def block_s(self, detector: str, readings: int) -> float:
        reading_s = self._bench.detectors[detector].reading_s
        kind = self._kinds[detector]
        return _CHECKS_S + kind.duration_s(readings, reading_s, self._settle_s[detector])

    def tune_s(self, old: LightPath, old_nm: float, new: LightPath, new_nm: float) -> float:
        drive_s = 0.0
        if abs(new_nm - old_nm) > 0:
            drive_s = _DRIVE_START_S + abs(new_nm - old_nm) / _DRIVE_NM_PER_S
        if old == new:
            return drive_s
        drive_s += _GRATING_S * (old.grating != new.grating) + _FILTER_S * (
            old.filter != new.filter
        )
        return max(drive_s, self._stages_s(dict(old.stages), dict(new.stages)))

    @staticmethod
    def turn_s(angle_deg: float) -> float:
        return _TURN_START_S + abs(angle_deg) / _TURN_DEG_PER_S if abs(angle_deg) > 0 else 0.0

    def legs(
        self, mount: str, start: Pose, to_mount: str, end: Pose
    ) -> list[tuple[str, Pose, Pose]]:
        """The moves from one pose to the next. Samples are exchanged at the parking place."""
        if mount == to_mount:
            return [(mount, start, end)] * (start != end)
        parked = self._motions[mount].park(start)
        return [(mount, start, parked), (to_mount, parked, end)]

    def move_s(self, mount: str, start: Pose, to_mount: str, end: Pose) -> float:
        total_s = EXCHANGE_S * (mount != to_mount)
        for leg in self.legs(mount, start, to_mount, end):
            if leg not in self._moves_s:
                self._moves_s[leg] = self._motions[leg[0]].duration_s(*leg[1:])
            total_s += self._moves_s[leg]
        return total_s

    def change_s(self, old: AcquisitionStep, new: AcquisitionStep) -> float:
        """Independent axes move at once, so the slowest counts."""
        times_s = [
            self.tune_s(old.path, old.wavelength_nm, new.path, new.wavelength_nm),
            self.turn_s(new.setting_deg - old.setting_deg),
        ]
        if old.pose != new.pose or old.mount != new.mount:
            times_s.append(self.move_s(old.mount, old.pose, new.mount, new.pose) + _ARRIVAL_S)
        if old.role != new.role:
            stages = (stage_positions(self._bench, t.path, t.role) for t in (old, new))
            times_s.append(self._stages_s(*stages))
        return max(times_s)

    def bracket_s(self, before: AcquisitionStep, bracket: Bracket) -> float:
        """With a target for the uncertainty, this counts only the least number of readings."""
        total_s, age_s = 0.0, self._bench.procedure.max_dark_age_s
        darks_s: dict[tuple[str, ...], float] = {}
        for take in bracket.takes:
            detector = take.path.detector
            block_s = self.block_s(detector, take.readings)
            total_s += self.change_s(before, take) + block_s
            before = take
            if self._kinds[detector].takes_own_dark:
                continue
            # Each source counts as needing a range, and so a dark reading, of its own.
            setting = take.role, take.path.source, detector
            last_s = darks_s.get(setting, -math.inf)
            if self._own_darks or total_s - last_s > age_s:
                darks_s[setting] = total_s
                total_s += block_s + 2 * _SHUTTER_S
                if take.role == "reflected" and not self._bench.environment.door_input:
                    total_s += self.block_s(detector, 1)  # the look for room light
                if not self._own_darks and last_s == -math.inf:
                    total_s += _RANGING_STEPS * self.block_s(detector, 1)
        return total_s

    def _stages_s(self, old: Mapping[str, float], new: Mapping[str, float]) -> float:
        axes = self._bench.axes
        return max((axes[n].travel_s(to - old.get(n, to)) for n, to in new.items()), default=0.0)

    def _settling_s(self, detector: str) -> float:
        name = self._bench.detectors[detector].meter
        meter = self._bench.instruments[name]
        settling = meter.model.settling
        # The driver checks its options only later.
        value = meter.options.get(settling.option, settling.default_s)
        if not (isinstance(value, int | float) and 0 <= value < math.inf):
            place = ("instruments", name, "options", settling.option)
            raise self._bench.files.refuse(place, "must be a number of seconds, 0 or more")
        return settling.multiple * value
