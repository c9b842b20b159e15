"""The brackets of a scan in the order of measuring them, with every path between poses checked."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gonio.config.lightpaths import LightPath
from gonio.config.scan import Settings
from gonio.geometry.frames import lay_out, s_angles_deg
from gonio.model.blocks import RETARDER_ANGLES_DEG
from gonio.planning.motion import MotionPlanner, NoPathError, Pose
from gonio.planning.positions import ScanPositions
from gonio.planning.steps import NOWHERE, AcquisitionStep, Bracket
from gonio.planning.tiling import Costs, nested, tiles
from gonio.planning.timing import Timing

# By Malus's law these give the incident flux at any angle of the polarizer.
_MALUS_DEG = (0.0, 60.0, 120.0)
_LEAST_READINGS = 10  # with fewer, the scatter says too little to stop by
# Of the target, for the sample's light and the incident beam's. The dark's has the rest.
_TARGET_SHARES = {"reflected": 0.75, "incident": 0.3, "reference": 0.3}
_SAMPLED_MOVES, _SAMPLED_TRIPS = 200, 20


class SpectralSetting(NamedTuple):
    """One setting of the monochromator, or all that an array reads at once."""

    first: int  # among the scan's wavelengths
    path: LightPath
    wavelength_nm: float
    channels: tuple[int, ...] = ()


class ReferencePose(NamedTuple):
    """Where the incident beam, or the standard, is read."""

    pose: Pose
    angles_deg: tuple[float, ...] = NOWHERE


class Schedule:
    """`stances` has one for each view that has a pose."""

    def __init__(
        self,
        settings: Settings,
        motions: Mapping[str, MotionPlanner],
        views: ScanPositions,
        stances: Mapping[int, ReferencePose],
        paths: list[LightPath],
    ) -> None:
        self.motions, self.bench = motions, motions["sample"].bench
        self.own_darks = settings.order == "as-listed"
        self.sources = list(dict.fromkeys(path.source for path in paths))
        self.timing = Timing(self.bench, motions, self.own_darks)
        self._settings, self._stances, self._poses = settings, stances, views.poses
        self._role = "reference" if self.bench.is_relative else "incident"
        self._angles_deg = [tuple(row) for row in views.angles_deg.tolist()]
        self._width = len(paths)
        self._s_deg = self._s_angles_deg(views)
        colours = self._colours(paths)
        self._view_s = 0.0
        if self.own_darks or not self._poses:
            self._tiles = [([view], [colour]) for view in self._poses for colour in colours]
        else:
            self._tiles = self._fastest(sorted(colours, key=self._sweep_key))
        self._check_paths()

    def brackets(self, done: Collection[int] = ()) -> Iterator[Bracket]:
        """Without the points that are done."""
        for views, colours in self._tiles:
            if reflected := [t for t in self._reflected(views, colours) if t.point not in done]:
                yield Bracket(self._incident(reflected), reflected)

    def durations_s(self, done: Collection[int] = ()) -> list[float]:
        """Of each bracket. The first includes the way from home, the last the way to park."""
        durations_s, before, motion = [], None, self.motions["sample"]
        for bracket in self.brackets(done):
            before = before or bracket.reflected[0]._replace(pose=motion.home)
            durations_s.append(self.timing.bracket_s(before, bracket))
            before = bracket.incident[0]
        if before:
            parked = self.motions[before.mount].park(before.pose)
            durations_s[-1] += self.timing.move_s(before.mount, before.pose, before.mount, parked)
        return durations_s

    def _colours(self, paths: list[LightPath]) -> list[SpectralSetting]:
        colours: dict[object, SpectralSetting] = {}
        for number, (path, nm) in enumerate(zip(paths, self._settings.wavelengths_nm, strict=True)):
            channel = self.bench.detector_kind(path.detector).channel(nm)
            if channel is not None:
                old = colours.get(path, SpectralSetting(number, path, math.nan))
                colours[path] = old._replace(channels=(*old.channels, channel))
            else:
                colours[number] = SpectralSetting(number, path, nm)
        return list(colours.values())

    def _sweep_key(self, colour: SpectralSetting) -> float:
        return self._settings.wavelengths_nm[colour.first]

    def _s_angles_deg(self, views: ScanPositions) -> dict[int, float]:
        if "polarizer" not in self.bench.instruments or not self._poses:
            return {}
        angles = views.angles_deg[list(self._poses)]
        sides = [-1.0 if pose.ring_deg < 0 else 1.0 for pose in self._poses.values()]
        rotation = lay_out(angles, sides, self.bench.source_on_ring).rotation
        s_deg = s_angles_deg(angles, rotation)[0].round(4) % 180
        return dict(zip(self._poses, s_deg.tolist(), strict=True))

    def _states(self, view: int) -> list[tuple[str, float]]:
        polarization = self._settings.polarization
        if polarization == "stokes":
            return [("", angle) for angle in RETARDER_ANGLES_DEG]
        if not self._s_deg:
            return [("", math.nan)]
        both = {"s": self._s_deg[view], "p": round((self._s_deg[view] + 90) % 180, 4)}
        return [each for each in both.items() if polarization in (each[0], "unpolarized")]

    def _take(self, role: str, pose: Pose, colour: SpectralSetting, states: int) -> AcquisitionStep:
        settings = self._settings
        take = AcquisitionStep(
            role, pose, colour.path, colour.wavelength_nm, self._readings(role),
            analyzed=settings.polarization == "stokes", channels=colour.channels,
        )  # fmt: skip
        if settings.target_u_rel is None:
            return take
        target = settings.target_u_rel * _TARGET_SHARES[role] * math.sqrt(min(states, 2))
        return take._replace(target_u_rel=target, max_readings=settings.max_readings)

    def _readings(self, role: str) -> int:
        if self._settings.target_u_rel is not None:
            return min(_LEAST_READINGS, self._settings.max_readings)
        if role == "reflected":
            return self._settings.readings
        return self.bench.procedure.incident_readings

    def _reflected(
        self, views: Sequence[int], colours: Sequence[SpectralSetting]
    ) -> Iterator[AcquisitionStep]:
        states = [self._states(view) for view in views]
        count = len(states[0])
        # The eight steps of a Stokes analysis stay together: drift would pass for polarization.
        steps_s = (self._view_s, self._tune_s(colours).mean(), self.timing.turn_s(90) * (count < 3))
        plain = [self._take("reflected", self._poses[views[0]], each, count) for each in colours]
        for v, c, s in nested((len(views), len(colours), count), steps_s):
            yield plain[c]._replace(
                pose=self._poses[views[v]],
                polarization=states[v][s][0],
                setting_deg=states[v][s][1],
                asked_deg=self._angles_deg[views[v]],
                point=views[v] * self._width + colours[c].first,
            )

    def _incident(self, reflected: list[AcquisitionStep]) -> list[AcquisitionStep]:
        """What those takes need, swept backwards so that it ends where they begin."""
        stances: dict[ReferencePose, dict[tuple[LightPath, str], AcquisitionStep]] = defaultdict(
            dict
        )
        first = self._stances[reflected[0].point // self._width]
        for take in reflected:
            stance = self._stances[take.point // self._width]
            # Either end of the ring looks into the same beam.
            stance = stance if self.bench.is_relative else first
            stances[stance].setdefault((take.path, repr(take.wavelength_nm)), take)
        angles = sorted({take.setting_deg for take in reflected if take.setting_deg >= 0})
        if len(angles) > len(_MALUS_DEG) and not reflected[0].analyzed:
            angles = list(_MALUS_DEG)
        # An angle is called s or p only where it is that for all views.
        named = {(take.setting_deg, take.polarization) for take in reflected}
        words = dict(named) if len(named) <= 2 and len(angles) == len(named) else {}
        takes: list[AcquisitionStep] = []
        for stance, served in reversed(stances.items()):
            for take in reversed(served.values()):
                colour = SpectralSetting(0, take.path, take.wavelength_nm, take.channels)
                plain = self._take(self._role, stance.pose, colour, 1)
                angles.reverse()
                for angle in angles or [math.nan]:
                    plain = plain._replace(setting_deg=angle, polarization=words.get(angle, ""))
                    takes.append(plain._replace(asked_deg=stance.angles_deg))
        return takes

    def _tune_s(self, colours: Sequence[SpectralSetting]) -> np.ndarray:
        steps = (
            self.timing.tune_s(a.path, a.wavelength_nm, b.path, b.wavelength_nm)
            for a, b in pairwise(colours)
        )
        return np.array([0.0, *steps])

    def _fastest(
        self, colours: list[SpectralSetting]
    ) -> list[tuple[list[int], list[SpectralSetting]]]:
        motion, timing, numbers = self.motions["sample"], self.timing, list(self._poses)
        start = self._stances[numbers[0]].pose
        order = [numbers[at] for at in motion.order(list(self._poses.values()), start)]
        poses = [self._poses[view] for view in order]
        stride = len(order) // _SAMPLED_MOVES + 1
        moves_s = [motion.leg_s(a, b) for a, b in list(pairwise(poses))[::stride]]
        self._view_s = float(np.mean(moves_s or [0.0]))
        mount = "reference" if self.bench.is_relative else "sample"
        middle = order[len(order) // 2]
        trip_s = 2 * max(
            timing.move_s(mount, self._stances[view].pose, "sample", self._poses[view])
            for view in order[:: len(order) // _SAMPLED_TRIPS + 1]
        )
        states = len(self._states(middle))
        point_s, incident_s = (
            np.array([timing.block_s(c.path.detector, self._readings(role)) for c in colours])
            * states
            for role in ("reflected", self._role)
        )
        view_s = self._view_s
        if self.bench.is_relative and len(set(self._stances.values())) > 1:
            # The standard goes to each of the sample's geometries, before and after.
            point_s, view_s = point_s + 2 * incident_s, 3 * view_s
        elif len(set(self._s_deg.values())) > 1:
            incident_s = incident_s * len(_MALUS_DEG) / states
        costs = Costs(self._tune_s(colours), point_s, incident_s, view_s, trip_s)
        # Darks and changes of range take their share of a bracket too.
        procedure, dark_s = self.bench.procedure, float(point_s.max()) / states
        limit_s = 0.95 * procedure.max_bracket_s / (1 + 2 * dark_s / procedure.max_dark_age_s)
        return [(order[v], colours[c]) for v, c in tiles(costs, len(order), limit_s)]

    def _check_paths(self) -> None:
        legs: dict[str, dict[tuple[Pose, Pose], None]] = defaultdict(dict)
        mount, pose = "sample", self.motions["sample"].home
        for bracket in self.brackets():
            for take in bracket.takes:
                for moved, start, end in self.timing.legs(mount, pose, take.mount, take.pose):
                    legs[moved][start, end] = None
                mount, pose = take.mount, take.pose
        legs[mount][pose, self.motions[mount].park(pose)] = None
        for moved, pairs in legs.items():
            if reason := next(filter(None, self.motions[moved].check_paths(list(pairs))), None):
                bench = self.motions[moved].bench.files.name
                raise NoPathError(f"{bench}: between two poses of this scan, {reason}")
