"""What a characterization asks of the bench and the operator, all known before anything moves."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from gonio.config.bench import Bench
from gonio.config.lightpaths import LightPath, NoLightPathError, light_path
from gonio.config.scan import Scan
from gonio.errors import RefusedError
from gonio.geometry.angles import Geometry
from gonio.planning.motion import MotionPlanner, Pose
from gonio.planning.steps import AcquisitionStep
from gonio.planning.timing import EXCHANGE_S, Timing

Key = TypeVar("Key", bound=Hashable)

# Of two settings in a comparison. It has no period, so that no periodic wander passes for a ratio.
ORDER = "ABBABAABBAABABBA"

_HALF_S_HALF_P_DEG = 45.0
_TAKES_IN_A_COMPARISON = 3 * len(ORDER)  # about: one or two pairs of settings, with their darks


class UnfitError(RefusedError):
    """The bench or the sample does not allow it. The message is only the reason."""


class Ask(NamedTuple):
    text: str
    task: dict[str, Any]


class Series(NamedTuple):
    """Takes that belong together, and are begun again together after an interruption."""

    label: Any
    takes: list[AcquisitionStep]
    # Read first, only to choose the one gain and range that all the others keep.
    ranging: AcquisitionStep | None = None
    own_darks: bool = False
    every_s: float = 0.0


class Comparison(NamedTuple):
    """One steady light, read on the neighbouring gains and ranges that it suits."""

    take: AcquisitionStep
    before: Ask | None = None  # asked only if this detector or another has settings left


Step: TypeAlias = Ask | Series | Comparison


class SpectralSetting(NamedTuple):
    path: LightPath
    wavelength_nm: float


def sweep(bench: Bench, step_nm: float) -> list[SpectralSetting]:
    """For each detector that a band names, from one end of its bands to the other."""
    colours = []
    for name in dict.fromkeys(band.detector for band in bench.bands):
        ends = [nm for band in bench.bands if band.detector == name for nm in band.range_nm]
        low, high = math.ceil(min(ends)), math.floor(max(ends))
        between = step_nm * np.arange(math.ceil(low / step_nm), high / step_nm)
        for wavelength_nm in np.unique([low, *between, high]).astype(float).tolist():
            with suppress(NoLightPathError):  # a gap between bands
                path = light_path(bench, wavelength_nm, detector=name)
                colours.append(SpectralSetting(path, wavelength_nm))
    return colours


def grouped(
    colours: Iterable[SpectralSetting], key: Callable[[LightPath], Key]
) -> dict[Key, list[SpectralSetting]]:
    groups = defaultdict(list)
    for colour in sorted(set(colours), key=lambda colour: colour.wavelength_nm):
        groups[key(colour.path)].append(colour)
    return dict(groups)


def middle(colours: Sequence[SpectralSetting]) -> SpectralSetting:
    return colours[len(colours) // 2]


class Job:
    """A bench with a sample on it, and the wavelengths to choose from."""

    def __init__(self, bench: Bench, scan: Scan, colours: list[SpectralSetting]) -> None:
        self.bench, self.scan, self.colours = bench, scan, colours
        self.motion = MotionPlanner(bench, scan.sample, scan.scan.quantity)
        self.by_detector = grouped(colours, lambda path: path.detector)

    @property
    def range_nm(self) -> tuple[float, float]:
        wavelengths_nm = [colour.wavelength_nm for colour in self.colours]
        return min(wavelengths_nm), max(wavelengths_nm)

    @property
    def size_words(self) -> str:
        sample = self.scan.sample
        size = " × ".join(f"{mm:g}" for mm in sample.size_mm)
        return f"{size} mm across and {sample.thickness_mm:g} mm thick"

    def take(
        self, role: str, pose: Pose, colour: SpectralSetting, readings: int
    ) -> AcquisitionStep:
        setting_deg = _HALF_S_HALF_P_DEG if "polarizer" in self.bench.instruments else math.nan
        return AcquisitionStep(role, pose, *colour, readings, setting_deg=setting_deg)

    def direct(self, colour: SpectralSetting, readings: int) -> AcquisitionStep:
        return self.take("incident", self.motion.incident(), colour, readings)

    def on_sample(self, positions_mm: Any) -> list[Pose]:
        """In the scan's first geometry."""
        angles = np.tile(self.scan.angles_deg[0], (len(positions_mm), 1))
        placed = self.motion.place(angles, positions_mm)
        if reason := next((each for each in placed if isinstance(each, str)), None):
            raise UnfitError(f"{Geometry(*angles[0].tolist())}: {reason}")
        return [each for each in placed if isinstance(each, Pose)]

    def steady(self, colour: SpectralSetting, readings: int) -> AcquisitionStep:
        """The strongest light that the bench is built to read."""
        if self.bench.is_relative:
            return self.take("reflected", self.on_sample([(0, 0)])[0], colour, readings)
        return self.direct(colour, readings)

    def mount_sample(self) -> Ask:
        text = f"Mount the sample {self.scan.sample.name!r}, {self.size_words}"
        return Ask(f"{text}, then leave the cell", {"mount": "sample"})

    def mount_for_steady(self) -> Ask:
        if self.bench.is_relative:
            return self.mount_sample()
        text = f"Leave the holder empty, or with a sample at most {self.size_words}"
        return Ask(f"{text}, then leave the cell", {})

    def require_curves(self) -> None:
        for name, colours in self.by_detector.items():
            if len(colours) < 2:
                raise UnfitError(f"a curve needs at least two wavelengths on the detector {name!r}")

    def check_paths(self, steps: Sequence[Step]) -> None:
        """Every move, with the way back to the start of each series that may be begun again."""
        motion, pairs = self.motion, []
        poses = [motion.home]
        for takes in filter(None, map(takes_of, steps)):
            poses += [take.pose for take in takes]
            pairs.append((takes[-1].pose, takes[0].pose))
        pairs += pairwise([*poses, motion.park(poses[-1])])
        moves = [pair for pair in dict.fromkeys(pairs) if pair[0] != pair[1]]
        if reason := next(filter(None, motion.check_paths(moves)), None):
            raise UnfitError(f"there is no safe path between two of its poses: {reason}")

    def durations_s(self, steps: Sequence[Step]) -> list[float]:
        """Of each step that takes readings; a rough guide."""
        timing = Timing(self.bench, {"sample": self.motion}, own_darks=False)
        durations_s, before = [], None
        for step in steps:
            if not (takes := takes_of(step)):
                continue
            total_s = EXCHANGE_S
            for take in takes:
                block_s = timing.block_s(take.path.detector, take.readings)
                if isinstance(step, Series):
                    block_s = max(block_s * (1 + step.own_darks), step.every_s)
                else:
                    block_s *= _TAKES_IN_A_COMPARISON
                total_s += block_s + timing.change_s(before or take, take)
                before = take
            durations_s.append(total_s)
        return durations_s


def takes_of(step: Step) -> list[AcquisitionStep]:
    if isinstance(step, Series):
        return [step.ranging, *step.takes] if step.ranging else step.takes
    return [step.take] if isinstance(step, Comparison) else []
