"""Chooses the probes of a scan: short readings that give what its uncertainty budget needs.

Each is read beside one of the scan's points, its parent, and differs from it in one thing: the
geometry, the wavelength, or the analyzer in the beam. What they measure varies smoothly, so only
some points have probes. The scan gets the densest of `_DENSITIES` that fits its allowance of time.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gonio.config.lightpaths import LightPath, NoLightPathError, light_path
from gonio.config.resolution import least_step_nm, probe_step_nm, spectral_reach_nm
from gonio.config.scan import Scan
from gonio.geometry.angles import half_vector
from gonio.model.arrays import Ints
from gonio.model.points import ANALYZED, Points
from gonio.planning.motion import Pose
from gonio.planning.positions import ScanPositions
from gonio.planning.probe_steps import ScanProbes, probe_readings
from gonio.planning.probe_views import ProbeView, probe_views
from gonio.planning.schedule import Schedule

_SHARE_OF_TIME = 0.2  # of the scan's own, which leaves room for the error of the estimate
_SINGLE_WAVELENGTH_S = 120.0  # a scan of one wavelength has too few readings to share probes among
_ARRAY_WAVELENGTHS = 8  # an array reads them all at once, so they cost nothing
_LEAST_USEFUL_STEP_DEG = 0.75  # of `slopes = "measure"`, for its views to replace the probes
_NARROW_BAND_NM = 6.0
_NEGLIGIBLE_P2 = 5e-4


class _Density(NamedTuple):
    """How densely a scan is probed."""

    angular_wavelengths: int  # at how many wavelengths each geometry has its angular probes
    angular_steps: int  # see `ProbeView.rank`
    spectral_sides: int  # the number of probes for each wavelength that lacks neighbours
    spectral_views: int  # in how many geometries they are read
    analyzed_wavelengths: int  # at how many wavelengths each geometry's polarization is read


_DENSITIES = (
    _Density(3, 6, 2, 3, 8),
    _Density(2, 6, 2, 3, 6),
    _Density(2, 5, 2, 2, 5),
    _Density(2, 4, 2, 1, 4),
    _Density(1, 5, 2, 1, 4),
    _Density(1, 4, 2, 1, 3),
    _Density(1, 4, 1, 1, 3),
)


class _Probe(NamedTuple):
    """One setting of the bench, with the scan's points that it is read beside.

    There are several of those only for an array.
    """

    parents: list[int]
    view: ProbeView | None = None
    wavelength_nm: float | None = None
    analyzed: bool = False


def choose_probes(
    scan: Scan,
    schedule: Schedule,
    duration_s: float,
    views: ScanPositions,
    points: Points,
    paths: Sequence[LightPath],
    standard_nm: tuple[float, float],
) -> ScanProbes | None:
    """Return the probes for a scan's points, or None if it needs or wants none.

    `schedule` and `duration_s` are the scan's without probes, and `standard_nm` is the range of its
    certificate.
    """
    if not scan.scan.probes or not views.poses:
        return None
    chooser = _Chooser(scan, schedule, views, paths, standard_nm)
    allowed_s = _SHARE_OF_TIME * duration_s
    if len(set(scan.scan.wavelengths_nm)) == 1:
        allowed_s = max(allowed_s, _SINGLE_WAVELENGTH_S)
    for density in _DENSITIES:
        probes = chooser.probes(density)
        if (extra_s := chooser.duration_s(probes)) <= allowed_s:
            break
    if not probes:
        return None
    poses = [probe.view.pose if probe.view else None for probe in probes for _ in probe.parents]
    return ScanProbes(len(points), _probe_points(points, probes), poses, extra_s)


def _probe_points(points: Points, probes: list[_Probe]) -> Points:
    """Return the rows that the probes add to the points. Each probe is a view of its own."""
    parent = np.concatenate([probe.parents for probe in probes])
    number = np.repeat(np.arange(len(probes)), [len(probe.parents) for probe in probes])
    rows = points.take(parent)
    for row, probe in enumerate(probes[each] for each in number):
        if probe.view:
            rows.angles_deg[row] = probe.view.angles_deg
        if probe.wavelength_nm:
            rows.wavelength_nm[row] = probe.wavelength_nm
    analyzed = np.array([probe.analyzed for probe in probes])[number]
    return replace(
        rows,
        polarization=np.where(analyzed, ANALYZED, rows.polarization),
        view=points.view[-1] + 1 + number,
        requested=np.zeros(len(rows), dtype=bool),
        parent=parent,
    )


def _spread(items: Sequence[int], count: int, margin: float = 0.0) -> list[int]:
    """Return up to `count` items, evenly spread and a fraction `margin` away from either end."""
    if count >= len(items):
        return list(items)
    shares = np.linspace(margin, 1 - margin, count) if count > 1 else np.array([0.5])
    return [items[index] for index in np.unique(np.round(shares * (len(items) - 1)).astype(int))]


class _Chooser:
    """Lists a scan's probes at any density, and estimates how long they take."""

    def __init__(
        self,
        scan: Scan,
        schedule: Schedule,
        views: ScanPositions,
        paths: Sequence[LightPath],
        standard_nm: tuple[float, float],
    ) -> None:
        self._scan, self._settings, self._paths = scan, scan.scan, paths
        self._bench, self._timing, self._poses = schedule.bench, schedule.timing, views.poses
        self._standard_nm, self._width = standard_nm, len(paths)
        settings = self._settings
        self._bandwidth_nm = settings.bandwidth_nm or self._bench.optics.bandwidth_nm
        # A geometry or a wavelength that the scan repeats is probed once.
        placed = np.array([view for view in self._poses if view < views.requested_count])
        first = np.unique(views.angles_deg[placed], axis=0, return_index=True)[1]
        self._parents: Ints = placed[np.sort(first)]
        self._sorted_nm, first = np.unique(settings.wavelengths_nm, return_index=True)
        self._rising: list[int] = first.tolist()
        # The most diffuse geometry comes first, since it shows the spectrum of the sample's body.
        upright = half_vector(views.angles_deg[self._parents])[:, 2]
        self._by_gloss: list[int] = self._parents[np.argsort(upright, kind="stable")].tolist()
        has_own = settings.slopes == "measure" and settings.slope_step_deg >= _LEAST_USEFUL_STEP_DEG
        self._views: list[ProbeView] = []
        if settings.slopes != "none" and not has_own:
            self._views = probe_views(schedule.planners["sample"], views, self._parents)
        self._analyzed = self._polarizing()
        self._beside_nm = {
            index: list(self._wavelengths_beside(rank)) for rank, index in enumerate(self._rising)
        }

    def probes(self, density: _Density) -> list[_Probe]:
        """Return the probes of all three kinds."""
        found = []
        angular = self._settings_among(self._rising, density.angular_wavelengths, margin=0.15)
        for indices in angular:
            found += [
                _Probe(self._points(view.parent, indices), view)
                for view in self._views
                if view.rank <= density.angular_steps
            ]
        # One probe hardly tells the curvature: enough only for a narrow band within a spectrum.
        is_lenient = len(self._rising) > 2 and self._bandwidth_nm <= _NARROW_BAND_NM
        sides = density.spectral_sides if is_lenient else 2
        count = density.spectral_views
        for view in _spread(self._by_gloss, count) if count > 1 else self._by_gloss[:1]:
            found += [
                _Probe(self._points(view, [index]), wavelength_nm=wavelength_nm)
                for index, beside_nm in self._beside_nm.items()
                for wavelength_nm in beside_nm[:sides]
            ]
        for indices in self._settings_among(self._analyzed, density.analyzed_wavelengths):
            found += [_Probe(self._points(view, indices), analyzed=True) for view in self._parents]
        return found

    def duration_s(self, probes: list[_Probe]) -> float:
        """Estimate the time that the probes add, with their incident readings."""
        timing, total_s = self._timing, 0.0
        states = 8 if self._settings.polarization == "stokes" else 1
        if "polarizer" in self._bench.instruments and self._settings.polarization == "unpolarized":
            states = 2
        turns_s = (states - 1) * timing.turn_s(90)
        incidents: dict[tuple[int, float | None], float] = {}
        last_views: dict[int, Pose] = {}
        for probe in probes:
            view, index = divmod(probe.parents[0], self._width)
            path, own_nm = self._paths[index], self._settings.wavelengths_nm[index]
            readings = probe_readings(self._readings(), probe.view is not None, probe.analyzed)
            time_s = states * timing.block_s(path.detector, readings) + turns_s
            if probe.view:
                start = last_views.get(probe.parents[0], self._poses[view])
                last_views[probe.parents[0]] = probe.view.pose
                time_s += timing.small_move_s(start, probe.view.pose)
            else:
                time_s += 2 * timing.analyzer_s() * probe.analyzed
                time_s += timing.tune_s(path, own_nm, path, probe.wavelength_nm or own_nm)
                incidents[index, probe.wavelength_nm] = time_s
            total_s += time_s
        returns_s = (
            timing.small_move_s(pose, self._poses[parent // self._width])
            for parent, pose in last_views.items()
        )
        return total_s + sum(returns_s) + sum(incidents.values())

    def _readings(self) -> int:
        settings = self._settings
        return settings.readings if settings.target_u_rel is None else settings.max_readings // 20

    def _points(self, view: int, indices: list[int]) -> list[int]:
        return [int(view) * self._width + index for index in indices]

    def _is_array(self, index: int) -> bool:
        return not self._bench.detector_kind(self._paths[index].detector).needs_monochromator

    def _settings_among(
        self, indices: list[int], count: int, margin: float = 0.0
    ) -> list[list[int]]:
        """Choose some of the wavelengths, and group those that one reading gives."""
        tuned = [index for index in indices if not self._is_array(index)]
        found = [[index] for index in _spread(tuned, count, margin)]
        for path in dict.fromkeys(self._paths[i] for i in indices if self._is_array(i)):
            own = [index for index in indices if self._paths[index] == path]
            found.append(_spread(own, _ARRAY_WAVELENGTHS))
        return found

    def _polarizing(self) -> list[int]:
        """Return the wavelengths at which the reflected light's polarization is to be read."""
        bench, is_known = self._bench, self._scan.sample.stokes is not None
        has_stokes = is_known or self._settings.polarization == "stokes"
        if bench.analyzer is None or "polarizer" in bench.instruments or has_stokes:
            return []

        def matters(index: int) -> bool:
            p2 = bench.detectors[self._paths[index].detector].polarization
            value, u = p2.at(self._settings.wavelengths_nm[index]) if p2 else (0.0, 0.0)
            return math.hypot(value, u) > _NEGLIGIBLE_P2

        return list(filter(matters, self._rising))

    def _wavelengths_beside(self, rank: int) -> Iterator[float]:
        """Yield up to two wavelengths near one of the sorted ones, if the scan has too few there.

        An array needs none, since each of its readings has them.
        """
        index, own_nm = self._rising[rank], self._sorted_nm[rank]
        if self._is_array(index):
            return
        step_nm, reach_nm = probe_step_nm(self._bandwidth_nm), spectral_reach_nm(self._bandwidth_nm)
        offsets_nm = self._sorted_nm - own_nm

        def has(low_nm: float, high_nm: float, sign: int) -> bool:
            return bool(((sign * offsets_nm >= low_nm) & (sign * offsets_nm <= high_nm)).any())

        sides = [sign for sign in (1, -1) if has(least_step_nm(self._bandwidth_nm), reach_nm, sign)]
        if len(sides) == 2 or (sides and has(reach_nm + 1e-6, 2.5 * reach_nm, sides[0])):
            return  # neighbours on both sides, or at the end of a fine spectrum two on one
        needed = 2 - len(sides)
        for multiple in (1, -1, 2, -2):
            wavelength_nm = float(round(own_nm + multiple * step_nm, 6))
            if needed and multiple not in sides and self._is_served(wavelength_nm, index):
                needed -= 1
                yield wavelength_nm

    def _is_served(self, wavelength_nm: float, index: int) -> bool:
        """Whether a wavelength can be measured with the same optics as one of the scan's."""
        bench, settings, (low_nm, high_nm) = self._bench, self._settings, self._standard_nm
        try:
            path = light_path(bench, wavelength_nm, settings.source, settings.detector)
        except NoLightPathError:
            return False
        return path == self._paths[index] and low_nm <= wavelength_nm <= high_nm
