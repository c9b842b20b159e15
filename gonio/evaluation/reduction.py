"""Pairs each reflected block with its dark and incident blocks, one bracket at a time."""

import copy
import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from gonio.config.bench import Bench
from gonio.evaluation.averaging import Averager, Net
from gonio.evaluation.drift import Wander
from gonio.evaluation.matching import Matcher
from gonio.evaluation.signals import Place, Signals, Stand, Stands
from gonio.model.blocks import RETARDER_ANGLES_DEG, Block
from gonio.model.flags import Flag
from gonio.model.points import Points


@dataclass(slots=True)
class _Ratio:
    """One point in one state of polarization."""

    row: int
    incidents: list[tuple[int, float]]  # row and weight
    bracket: int
    aperture_c: float
    monochromator_nm: float
    flags: Flag
    readings: int
    time_s: float  # the mean over the reflected readings
    drift_row: int = -1
    drift_share: float = 0.0


@dataclass(slots=True)
class _Pair:
    """An incident signal before and after, and the ratios that lie between."""

    first: int
    last: int
    before: Net
    after: Net
    ratios: list[_Ratio]

    @property
    def duration_s(self) -> float:
        elapsed_s = self.after.time_s - self.before.time_s
        return elapsed_s if elapsed_s > 0 else 1.0  # without times, all brackets count alike


class Reducer:
    def __init__(self, bench: Bench, points: Points, same_geometry: bool = False) -> None:
        self._bench, self.points, self._same_geometry = bench, points, same_geometry
        self._kinds = {name: bench.detector_kind(name) for name in bench.detectors}
        self._reflected, self._incident = Averager(), Averager()
        self._stands: dict[Stand, int] = {}
        self._ratios: dict[int, dict[int, _Ratio]] = defaultdict(dict)
        self._wander: dict[tuple[str, str], Wander] = defaultdict(Wander)
        self._drifts: list[tuple[float, float]] = []
        self._attempt = (-1, -1)
        self._open: dict[int, Block] = {}
        self.whole: set[int] = set()  # the brackets that are in

    def add(self, block: Block) -> None:
        if block.bracket in self.whole:
            return
        if (block.bracket, block.attempt) != self._attempt:
            self._attempt, self._open = (block.bracket, block.attempt), {}
        self._open[block.number] = block
        if block.closes:
            self._reduce(Flag(0))
            self.whole.add(block.bracket)

    def with_open_bracket(self) -> "Reducer":
        """A copy that also holds what the unfinished bracket gives so far."""
        if not self._open:
            return self
        trial = copy.copy(self)
        trial._reflected, trial._incident = self._reflected.fork(), self._incident.fork()
        trial._stands, trial._drifts = dict(self._stands), list(self._drifts)
        trial._ratios, trial._wander = copy.copy(self._ratios), copy.deepcopy(self._wander)
        trial._reduce(Flag.PROVISIONAL)
        return trial

    def _reduce(self, flags: Flag) -> None:
        blocks = [self._open[number] for number in sorted(self._open)]
        matcher = Matcher(blocks, self._same_geometry)
        pairs: dict[tuple[str, str], dict[int, _Pair]] = defaultdict(dict)
        for block in blocks:
            if block.role == "reflected" and (incidents := matcher.incidents(block)):
                for point, channel in self._kinds[block.detector].served(block, self.points):
                    path = pairs[block.source, block.detector]
                    ratio = self._ratio(block, channel, incidents, matcher, path)
                    ratio.flags |= flags
                    # A new dict, because a trial copy shares the old one.
                    states = self._ratios.get(point, {})
                    self._ratios[point] = {**states, self._state(block, point): ratio}
        for key, path in pairs.items():
            self._estimate_drift(self._wander[key], list(path.values()))
        self._reflected.next_bracket()
        self._incident.next_bracket()
        self._open = {}

    def _state(self, block: Block, point: int) -> int:
        if self.points.polarization[point] == "stokes":
            return RETARDER_ANGLES_DEG.index(block.setting_deg)
        if self.points.polarization[point] == "unpolarized" and block.polarization:
            return "sp".index(block.polarization)
        return -1  # the only one

    def _stand(self, block: Block) -> int:
        if block.role == "incident":
            return -1
        reached = block.asked_deg if math.isnan(block.angles_deg[0]) else block.angles_deg
        place = Place(block.asked_deg, reached, -1.0 if block.ring_deg < 0 else 1.0)
        return self._stands.setdefault(Stand(block.move, place), len(self._stands))

    def _ratio(
        self,
        block: Block,
        channel: int | None,
        incidents: list[tuple[float, list[Block]]],
        matcher: Matcher,
        pairs: dict[int, _Pair],
    ) -> _Ratio:
        net = self._reflected.net(block, channel, matcher, self._stand(block))
        bracket = block.bracket if block.group < 0 else block.group
        count = len(block.time_s)
        time_s = float(block.time_s.sum()) / count
        ratio = _Ratio(
            net.row, [], bracket, block.aperture_c, block.monochromator_nm, net.flags, count, time_s
        )
        for weight, around in incidents:
            nets = [self._incident.net(b, channel, matcher, self._stand(b)) for b in around]
            for each in nets:
                ratio.flags |= each.flags | Flag.NO_INCIDENT_LIGHT * (not each.value > 0)
            if len(nets) == 1:
                ratio.incidents.append((nets[0].row, weight))
                ratio.flags |= Flag.ONE_SIDED
                continue
            before, after = nets
            elapsed_s = after.time_s - before.time_s
            late = (net.time_s - before.time_s) / elapsed_s if elapsed_s > 0 else 0.5
            late = min(max(late, 0.0), 1.0)
            ratio.incidents += [(before.row, weight * (1 - late)), (after.row, weight * late)]
            # A random walk pinned at both ends strays most in the middle.
            ratio.drift_share = 2 * math.sqrt(late * (1 - late))
            if Flag.NO_INCIDENT_LIGHT not in ratio.flags:
                pair = _Pair(around[0].number, around[1].number, before, after, [])
                pairs.setdefault(before.row, pair).ratios.append(ratio)
                excess = abs(after.value - before.value) - 3 * math.hypot(before.u, after.u)
                if excess > self._bench.procedure.max_drift_rel * before.value:
                    ratio.flags |= Flag.DRIFTED
        return ratio

    def _estimate_drift(self, wander: Wander, pairs: list[_Pair]) -> None:
        """Pairs that overlap in time saw the same drift, and count as one observation."""
        clusters: list[list[_Pair]] = []
        for pair in sorted(pairs, key=lambda pair: pair.first):
            if not clusters or pair.first >= clusters[-1][0].last:
                clusters.append([])
            clusters[-1].append(pair)
        for cluster in clusters:
            change = np.array([p.after.value / p.before.value - 1 for p in cluster])
            noise = np.array([(p.before.u**2 + p.after.u**2) / p.before.value**2 for p in cluster])
            weights = 1 / (noise + np.median(noise) + 1e-20)
            weights /= weights.sum()
            duration_s = float(weights @ [pair.duration_s for pair in cluster])
            wander.add(float(weights @ change), float(weights**2 @ noise), duration_s)
            for pair in cluster:
                for ratio in pair.ratios:
                    ratio.drift_row = len(self._drifts)
            self._drifts.append((math.sqrt(wander.variance_per_s * duration_s / 4), wander.dof))

    def begun(self) -> list[int]:
        """The points that a whole bracket has served."""
        return list(self._ratios)

    def unusable(self) -> list[int]:
        """The points whose incident or monitor signal was not above its dark."""
        return [
            point
            for point, states in self._ratios.items()
            if any(Flag.NO_INCIDENT_LIGHT in ratio.flags for ratio in states.values())
        ]

    def signals(self) -> Signals | None:
        """Of the points that have all their states; None while there are none."""
        needed = len(RETARDER_ANGLES_DEG) if self.points.polarization[0] == "stokes" else 2
        unusable = set(self.unusable())
        whole = {
            point: [states[state] for state in sorted(states)]
            for point, states in sorted(self._ratios.items())
            if (-1 in states or len(states) == needed) and point not in unusable
        }
        if not whole:
            return None
        count = max(map(len, whole.values()))
        # The mean of one state taken twice is that state, inputs and all.
        ratios = [[states[k % len(states)] for states in whole.values()] for k in range(count)]
        width = max(len(ratio.incidents) for state in ratios for ratio in state)
        padding = [(-1, 0.0)] * width
        incidents = np.array([[(r.incidents + padding)[:width] for r in state] for state in ratios])
        rows, weights = np.moveaxis(incidents, (3, 2), (0, 2)).copy()
        middle = ratios[count // 2]
        u_drift_rel, drift_dof = np.array([*self._drifts, (0.0, math.inf)]).T
        return Signals(
            np.array(list(whole)),
            self._reflected.side(),
            self._incident.side(),
            Stands.of(list(self._stands)),
            np.array([[ratio.row for ratio in state] for state in ratios]),
            rows.astype(np.intp),
            weights,
            u_drift_rel,
            drift_dof,
            np.array([ratio.drift_row for ratio in middle]),
            np.mean([[ratio.drift_share for ratio in state] for state in ratios], axis=0),
            np.array([ratio.bracket for ratio in middle]),
            np.array([ratio.aperture_c for ratio in middle]),
            np.array([ratio.monochromator_nm for ratio in middle]),
            np.bitwise_or.reduce([[int(ratio.flags) for ratio in state] for state in ratios]),
            np.average(
                [[ratio.time_s for ratio in state] for state in ratios],
                weights=[[ratio.readings for ratio in state] for state in ratios],
                axis=0,
            ),
        )
