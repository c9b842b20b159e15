"""Puts a scan's probes into its brackets, each straight after the point that it is read beside."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from gonio.geometry.frames import lay_out, s_angles_deg
from gonio.model.points import ANALYZED, Points
from gonio.planning.motion import MotionPlanner, NoPathError, Pose
from gonio.planning.positions import ScanPositions
from gonio.planning.steps import MALUS_DEG, AcquisitionStep, Bracket

_TARGET_MULTIPLE = 3.0  # of a parent's `target_u_rel`


def probe_readings(readings: int, is_moved: bool, is_analyzed: bool) -> int:
    """Return the number of readings in a probe, given that of its parent.

    A probe enters a result with a weight below a tenth, or with P2, so it can be much noisier. A
    result has more of those that are moved than of those at another wavelength.
    """
    share = 0.2 if is_analyzed else 0.1 if is_moved else 0.05
    return max(math.ceil(readings * share), 1)


class ScanProbes:
    """The probes of a scan.

    Args:
        first_point: The number that the first probe has among the run's points.
        points: A row for each probe, or for each wavelength that an array's probe serves.
        poses: For each row its pose, or None if that is its parent's.
        duration_s: Roughly how much time they add.
    """

    def __init__(
        self, first_point: int, points: Points, poses: list[Pose | None], duration_s: float = 0.0
    ) -> None:
        self.points, self.duration_s = points, duration_s
        self._first_point, self._poses = first_point, poses
        # The first row of each probe, which stands for it.
        self._rows: list[int] = np.unique(points.view, return_index=True)[1].tolist()

    def __len__(self) -> int:
        return len(self._rows)

    @classmethod
    def stored(
        cls, points: Points, motion: MotionPlanner, views: ScanPositions
    ) -> "ScanProbes | None":
        """Return the probes among an unfinished run's points, or None if it has none.

        Raises:
            NoPathError: One of them can no longer be reached.
        """
        probes = points.take(points.parent >= 0)
        if not len(probes):
            return None
        parents, parent_poses = points.take(probes.parent), views.poses
        moved = np.flatnonzero((probes.angles_deg != parents.angles_deg).any(axis=1))
        starts = [parent_poses[view] for view in parents.view[moved].tolist()]
        placed = motion.place_beside(probes.angles_deg[moved], probes.position_mm[moved], starts)
        if not all(placed):
            raise NoPathError("the pose of one of the run's probes is no longer accepted")
        poses = dict(zip(moved.tolist(), placed, strict=True))
        return cls(len(points) - len(probes), probes, [poses.get(n) for n in range(len(probes))])

    def rows_by_step(self, step_point: Callable[[int], int]) -> dict[int, list[int]]:
        """Group the probes by the `point` of their parent's step, which `step_point` gives."""
        grouped = defaultdict(list)
        for row in self._rows:
            grouped[step_point(int(self.points.parent[row]))].append(row)
        return dict(grouped)

    def added_to(
        self,
        bracket: Bracket,
        rows: dict[int, list[int]],
        reference_of: Callable[[int], Pose | None],
        source_on_ring: bool,
    ) -> Bracket:
        """Return a bracket with the probes of its points, and the incident readings for those.

        `rows` is from `rows_by_step`. `reference_of` gives the pose of the standard for a point.
        """
        of_point = defaultdict(list)
        for step in bracket.reflected:
            if step.point in rows:
                of_point[step.point].append(step)
        reflected, incident = [], list(bracket.incident)
        for step in bracket.reflected:
            reflected.append(step)
            if (states := of_point.get(step.point)) and step is states[-1]:
                for row in rows[step.point]:
                    states = states[::-1]  # the polarizer turns back and forth
                    for probe in self._steps(row, states, source_on_ring):
                        reflected.append(probe)
                        _add_incident(incident, probe, step, reference_of(step.point))
        return Bracket(incident, reflected)

    def _steps(
        self, row: int, states: list[AcquisitionStep], source_on_ring: bool
    ) -> Iterator[AcquisitionStep]:
        """Yield a probe's steps, given its parent's in each state of polarization."""
        points, pose = self.points, self._poses[row]
        analyzed = points.polarization[row] == ANALYZED
        for state in states:
            step = _shortened(state, pose is not None, analyzed)._replace(
                point=self._first_point + row
            )
            if not math.isnan(step.wavelength_nm):
                step = step._replace(wavelength_nm=float(points.wavelength_nm[row]))
            if analyzed:
                step = step._replace(analyzed=True, setting_deg=0.0)
            if pose:
                step = step._replace(pose=pose, asked_deg=tuple(points.angles_deg[row].tolist()))
            # Any two crossed states make unpolarized light, but s or p alone must follow the pose.
            if pose and points.polarization[row] in ("s", "p"):
                angles, side = points.angles_deg[row : row + 1], math.copysign(1, pose.ring_deg)
                s_deg = s_angles_deg(angles, lay_out(angles, [side], source_on_ring).rotation)[0][0]
                turned_deg = round(float(s_deg) + 90 * (step.polarization == "p"), 4) % 180
                step = step._replace(setting_deg=turned_deg)
            yield step


def _shortened(step: AcquisitionStep, moved: bool, analyzed: bool) -> AcquisitionStep:
    """Return a step with the few readings of a probe."""
    target = step.target_u_rel and _TARGET_MULTIPLE * step.target_u_rel
    readings, most = (
        probe_readings(n, moved, analyzed) for n in (step.readings, step.max_readings)
    )
    return step._replace(readings=readings, target_u_rel=target, max_readings=most, is_probe=True)


def _add_incident(
    incident: list[AcquisitionStep],
    probe: AcquisitionStep,
    parent: AcquisitionStep,
    reference: Pose | None,
) -> None:
    """Insert an incident step for a probe beside its parent's, unless one serves already."""

    def indices_like(step: AcquisitionStep) -> list[int]:
        light = step.path, repr(step.wavelength_nm), step.analyzed  # as text, for NaN
        return [
            index
            for index, each in enumerate(incident)
            if (each.path, repr(each.wavelength_nm), each.analyzed) == light
            and reference in (None, each.pose)
        ]

    angles_deg = {repr(incident[index].setting_deg) for index in indices_like(probe)}
    if repr(probe.setting_deg) in angles_deg or angles_deg == set(map(repr, MALUS_DEG)):
        return
    last = indices_like(parent)[-1]
    model = incident[last]
    step = probe._replace(role=model.role, pose=model.pose, asked_deg=model.asked_deg, point=-1)
    while last + 1 < len(incident) and incident[last + 1].is_probe:
        last += 1
    incident.insert(last + 1, step)
