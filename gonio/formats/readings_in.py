"""A table of single readings, from any lab's software, as points and blocks."""

import math
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from gonio.config.bench import Bench
from gonio.config.lightpaths import LightPath, NoLightPathError, light_path
from gonio.geometry.angles import viewing_separation_deg
from gonio.model.arrays import Floats, Ints
from gonio.model.blocks import DARK, RETARDER_ANGLES_DEG, Block
from gonio.model.points import Points
from gonio.model.quantities import Quantity
from gonio.tables import Readings

_OVERLOAD = 1e30  # SCPI meters send 9.9e37
_STATES = {"s": 0.0, "p": 90.0, "": math.nan, "unpolarized": math.nan, "stokes": math.nan}
_IN_BEAM_WITHIN_DEG = 1.0  # a table may give the angles that were read back
_NUMBERS = (
    *("block", "dark_block", "x_mm", "y_mm", "setting_deg", "ring_deg", "monitor_range"),
    *("aperture_c", "monochromator_nm"),
)


def _codes(*columns: Any) -> Ints:
    """Equal where all the columns are. NaN equals NaN."""
    each = [np.unique(column, return_inverse=True)[1] for column in columns]
    return np.unique(np.column_stack(each), axis=0, return_inverse=True)[1].ravel()


class ReadingsImport:
    """The whole table is one bracket, in which each sample reading takes the incident readings
    next to it: those of its own `point`, or else those that have none."""

    def __init__(self, readings: Readings, bench: Bench, quantity: Quantity) -> None:
        self._readings, self._bench, self._table = readings, bench, readings.table
        table, size = self._table, len(readings.role)
        blank = np.full(size, np.nan)
        self._numbers: dict[str, Floats] = {
            key: table.numbers(key) if table.has(key) else blank for key in _NUMBERS
        }
        for key in ("monitor", "gain", "range", "time_s", "point"):
            self._numbers[key] = blank if (column := getattr(readings, key)) is None else column
        self._words = {
            key: np.array([text[:100].lstrip("'") for text in table.texts(key).tolist()])
            if table.has(key)
            else np.full(size, "")
            for key in ("source", "detector", "used")
        }
        self._state = np.full(size, "") if readings.polarization is None else readings.polarization
        self._dark = np.char.endswith(readings.role, DARK)
        self._side = np.char.replace(readings.role, DARK, "")
        self._used = np.char.lower(self._words["used"]) != "false"
        self._check(quantity)
        self._paths: dict[Hashable, LightPath] = {}
        self._phase = self._phases()
        self._rows = self._grouped()
        self.blocks = [self._block(number, rows) for number, rows in enumerate(self._rows)]
        self.blocks[-1].closes = True
        self._link_darks()
        self.points, self.first_rows = self._points()

    def refuse_at(self, row: int, cause: str) -> None:
        self._table.refuse(np.arange(len(self._used)) == row, cause)

    def notes(self) -> Iterator[str]:
        lit, dark = self._used & ~self._dark, self._used & self._dark
        for side in np.unique(self._side[lit]).tolist():
            rows = self._side == side
            if dark.any() and not (dark & rows).any():
                yield f"has dark rows, but no {side}_dark; the {side} signals are taken as net"
            if side != "reflected" and (self._readings.signal[lit & rows] < 0).all():
                yield f"the {side} signals are negative; if light lowers them, change all signs"

    def _check(self, quantity: Quantity) -> None:
        table, readings, bench = self._table, self._readings, self._bench
        wanted, other = (
            ("reference", "incident") if bench.is_relative else ("incident", "reference")
        )
        kind = "relative" if bench.is_relative else "absolute"
        table.refuse(self._side == other, f"{bench.name} is {kind}, so needs {wanted} rows", "role")
        lit = self._used & ~self._dark
        if not (lit & (self._side == "reflected")).any():
            self.refuse_at(len(lit) - 1, "the table ends without a reflected reading")
        if readings.polarization is not None:
            known = np.isin(self._state, list(_STATES))
            table.refuse(~known, "must be s, p, unpolarized or empty", "polarization")
        if (analyzed := self._state == "stokes").any():
            steps = np.isin(self._numbers["setting_deg"], RETARDER_ANGLES_DEG)
            cause = (
                "a Stokes analysis needs an [analyzer], and each row's setting_deg of the retarder"
            )
            table.refuse(lit & ~(analyzed & steps & (bench.analyzer is not None)), cause)
        for key in ("monitor", "gain"):
            given = ~np.isnan(self._numbers[key])
            detectors = np.isin(self._words["detector"], self._words["detector"][given])
            rows = lit if key == "monitor" else self._used
            if given.any():
                table.refuse(rows & detectors & ~given, "is empty here and given elsewhere", key)
        table.refuse(
            abs(readings.signal) > _OVERLOAD, "is a meter's sign for an overload", "signal"
        )
        if readings.monitor is not None:
            table.refuse(lit & (readings.monitor == 0), "is 0 in the light", "monitor")
        table.refuse(
            self._numbers["point"] < 0, "is negative", "point" if table.has("point") else None
        )
        theta_i, _, theta_r, _ = readings.angles_deg.T
        through = quantity.transmitted
        wrong = (theta_i >= 90) | ((theta_r <= 90) if through else (theta_r >= 90))
        side = "above" if through else "below"
        cause = f"a {quantity.name} needs θi below 90° and θr {side} 90°"
        table.refuse(lit & wrong, cause)
        if quantity.follows_beam:
            angles = np.nan_to_num(readings.angles_deg)
            off = viewing_separation_deg(angles, quantity.into_beam(angles)) > _IN_BEAM_WITHIN_DEG
            cause = f"{quantity.noun} needs {quantity.beam_condition}"
            table.refuse(lit & off & (self._side == "reflected"), cause)

    def _phases(self) -> Ints:
        """Rises where the light changes sides. Within a `point`, only before and after count."""
        side, group, rows = self._side, self._numbers["point"], np.arange(len(self._side))
        phase = np.concatenate([[0], np.cumsum(side[1:] != side[:-1])])
        if (tagged := ~np.isnan(group)).any():
            code, sample = _codes(group), (side == "reflected") & ~self._dark & self._used
            middle = np.bincount(code, rows * sample) / np.maximum(np.bincount(code, sample), 1)
            within = np.where(side == "reflected", -1, -2 - (rows > middle[code]))
            phase = np.where(tagged, within, phase)
        return phase

    def _grouped(self) -> list[Ints]:
        """The rows of each block, in the order of their middles."""
        readings, rows = self._readings, np.flatnonzero(self._used)
        numbers = (self._numbers[key] for key in ("block", "gain", "range", "point", "setting_deg"))
        columns = (self._phase, readings.role, self._state, readings.wavelength_nm, *numbers)
        places = (*readings.angles_deg.T, self._numbers["x_mm"], self._numbers["y_mm"])
        code = _codes(*(column[rows] for column in (*columns, *places)))
        groups = np.split(rows[np.argsort(code, kind="stable")], np.cumsum(np.bincount(code))[:-1])
        return sorted(groups, key=lambda group: float(group.mean()))

    def _path(self, row: int) -> LightPath:
        wavelength_nm = float(self._readings.wavelength_nm[row])
        source, detector = (str(self._words[key][row]) or None for key in ("source", "detector"))
        if (key := (wavelength_nm, source, detector)) not in self._paths:
            try:
                self._paths[key] = light_path(self._bench, *key)
            except NoLightPathError as error:
                self.refuse_at(row, error.cause)
        return self._paths[key]

    def _block(self, number: int, rows: Ints) -> Block:
        readings, row = self._readings, int(rows[0])
        first = {key: float(column[row]) for key, column in self._numbers.items()}
        monitor, state, path = (
            self._numbers["monitor"][rows],
            str(self._state[row]),
            self._path(row),
        )
        return Block(
            role=str(readings.role[row]),
            signal=readings.signal[rows],
            monitor=monitor[:0] if np.isnan(monitor).any() else monitor,
            time_s=self._numbers["time_s"][rows],
            source=path.source,
            detector=path.detector,
            number=number,
            group=-1 if math.isnan(first["point"]) else int(first["point"]),
            asked_deg=tuple(readings.angles_deg[row].tolist()),
            polarization=state if state in ("s", "p") else "",
            setting_deg=_STATES[state]
            if math.isnan(first["setting_deg"])
            else first["setting_deg"],
            wavelength_nm=float(readings.wavelength_nm[row]),
            gain_v_per_a=first["gain"],
            range=first["range"],
            monitor_range=first["monitor_range"],
            position_mm=tuple(np.nan_to_num([first["x_mm"], first["y_mm"]]).tolist()),
            ring_deg=first["ring_deg"],
            aperture_c=first["aperture_c"],
            monochromator_nm=first["monochromator_nm"],
        )

    def _link_darks(self) -> None:
        """The one that a row names, else the one taken along with it, else the nearest."""
        darks: dict[Hashable, list[int]] = defaultdict(list)
        keys = []
        for block, rows in zip(self.blocks, self._rows, strict=True):
            row, side = rows[0], block.role.removesuffix(DARK)
            setting = side, block.detector, repr((block.gain_v_per_a, block.range))
            state = setting, block.wavelength_nm, block.group
            named = self._numbers["block" if block.is_dark else "dark_block"][row]
            phase = state, self._phase[row]
            keys.append([float(named), (phase, block.polarization, repr(block.asked_deg)), phase])
            keys[-1] += [(setting, block.group), setting]
            for key in keys[-1] if block.is_dark else ():
                darks[key].append(block.number)
        for block, wanted in zip(self.blocks, keys, strict=True):
            found = next((darks[key] for key in wanted if key in darks), None)
            if found and not block.is_dark:
                at = bisect_left(found, block.number)
                near = found[max(at - 1, 0) : at + 1]
                block.dark = min(near, key=lambda number: abs(number - block.number - 0.1))

    def _points(self) -> tuple[Points, list[int]]:
        """An s and a p reading of one geometry and wavelength make one unpolarized point."""
        served: dict[Hashable, list[Block]] = defaultdict(list)
        seen: Counter[Hashable] = Counter()
        analyzed, before, move = bool((self._state == "stokes").any()), None, 0
        for block in self.blocks:
            if not block.is_dark:
                stand = block.role, repr((block.asked_deg, block.position_mm))
                move, before = move + (stand != before), stand
            block.move = move
            if block.role == "reflected":
                place = block.group, block.asked_deg, block.position_mm, block.wavelength_nm
                state = place, block.polarization, block.setting_deg if analyzed else 0
                served[place, bool(block.polarization), seen[state]].append(block)
                seen[state] += 1
        groups = sorted(served.values(), key=lambda blocks: max(blocks[0].group, -1))
        states = []
        for point, blocks in enumerate(groups):
            lone = blocks[0].polarization if len(blocks) == 1 else ""
            states.append("stokes" if analyzed else lone or "unpolarized")
            for block in blocks:
                block.point = point
        firsts = [blocks[0] for blocks in groups]
        rows = [int(self._rows[block.number][0]) for block in firsts]
        angles = np.array([block.asked_deg for block in firsts])
        positions = np.array([block.position_mm for block in firsts])
        bands: dict[LightPath, int] = {}
        points = Points(
            angles_deg=angles,
            position_mm=positions,
            wavelength_nm=np.array([block.wavelength_nm for block in firsts]),
            polarization=np.array(states),
            view=_codes(*angles.T, *positions.T, states),
            band=np.array([bands.setdefault(self._path(row), len(bands)) for row in rows]),
            source=np.array([block.source for block in firsts]),
            detector=np.array([block.detector for block in firsts]),
            requested=np.ones(len(firsts), dtype=bool),
            refusal=np.full(len(firsts), "", dtype=object),
        )
        return points, rows
