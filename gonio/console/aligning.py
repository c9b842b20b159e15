"""Manual moves and the live signal: what the operator has entered, and carrying it out."""

import threading
from collections import deque
from contextlib import closing
from typing import Literal, NamedTuple, TypeAlias

from gonio.acquisition.manual import LiveReading, ManualControl
from gonio.config.scan import Scan
from gonio.console.draft import Draft
from gonio.console.folder import DataFolder
from gonio.console.form import Field, content_of, number, placed, scan_text
from gonio.console.hold import Hold, load_of
from gonio.errors import RefusedError
from gonio.planning.checks import light_paths

Goal: TypeAlias = Literal["geometry", "beam", "park"]

FIELDS = {
    "aim.theta_i": Field("θi / °", number),
    "aim.phi_i": Field("φi / °", number),
    "aim.theta_r": Field("θr / °", number),
    "aim.phi_r": Field("φr / °", number),
    "aim.x_mm": Field("x / mm", number),
    "aim.y_mm": Field("y / mm", number),
    "aim.wavelength_nm": Field("Wavelength / nm", number),
}
SAMPLE_KEYS = ("sample.name", "sample.size_mm", "sample.thickness_mm")
_MOST_SIGNALS = 300
_REST_S = 0.1  # between readings, which a fast simulation would take without end
_HOMES = {"scan.geometries": "geometry", "scan.wavelengths_nm": "aim.wavelength_nm"}


class _Order(NamedTuple):
    goal: Goal
    aim: Scan


class Aligner:
    """The sample is the one in the draft. `serve` runs in the bench's thread."""

    def __init__(self, hold: Hold, draft: Draft, folder: DataFolder) -> None:
        self._hold, self._draft, self._folder = hold, draft, folder
        spans = (band.range_nm for band in hold.bench.bands)
        wavelength_nm = min((min(max(550, a), b) for a, b in spans), key=lambda nm: abs(nm - 550))
        starts = ("0", "0", "45", "0", "0", "0", f"{wavelength_nm:g}")
        self.texts = dict(zip(FIELDS, starts, strict=True))
        self.faults: dict[str, str] = {}  # by field, or under "geometry" or "signal"
        self.signals: deque[LiveReading] = deque(maxlen=_MOST_SIGNALS)
        self._order: _Order | None = None  # until it has been carried out
        self._lit: Scan | None = None  # the aim whose wavelength is being read
        self._released = False
        self._wake = threading.Event()

    @property
    def moving(self) -> bool:
        return self._order is not None

    @property
    def live(self) -> bool:
        return self._lit is not None

    def enter(self, key: str, text: str) -> None:
        if self.texts[key] != text:
            self.texts, self.faults = self.texts | {key: text}, {}

    def nudge(self, key: str, step: float) -> bool:
        try:
            self.enter(key, f"{round(number(self.texts[key]) + step, 6) + 0.0:.10g}")
        except ValueError as error:
            self.faults = {key: str(error)}
            return False
        return True

    def order(self, goal: Goal) -> bool:
        """False, with the reason in `faults`, if the entries do not allow it."""
        if self.moving:
            raise RefusedError("the bench is still moving")
        if (aim := self._aim()) is None:
            return False
        self._lit = aim if self.live and goal != "park" else None
        self._order, self._released = _Order(goal, aim), False
        self._wake.set()
        return True

    def show_signal(self, on: bool) -> None:
        self._lit = self._aim() if on else None
        if on:
            self.signals.clear()
        self._wake.set()

    def release(self) -> None:
        self._released = True
        self._wake.set()

    def forget(self) -> None:
        self._order = self._lit = None

    def serve(self) -> None:
        """Until it is released or stopped. Another sample needs another session."""
        hold = self._hold
        try:
            while order := self._order:
                hold.require_go()
                manual = ManualControl(hold.bench, order.aim, hold.simulation(), hold.operator)
                with hold.using(manual.session, manual.stop), closing(manual):
                    if hold.must_ask_for(order.aim):
                        manual.ask_for_sample()
                    hold.mounted = load_of(order.aim)
                    self._obey(manual)
        except RefusedError as error:
            self._blame(error, "geometry")
        finally:
            self.forget()

    def _obey(self, manual: ManualControl) -> None:
        while self._order or not self._released:
            self._hold.require_go()
            self._wake.clear()
            order, lit = self._order, self._lit
            if order and not manual.suits(order.aim):
                return
            try:
                if order:
                    self._go(manual, order)
                elif lit:
                    if signal := manual.read(lit, lambda: self._wake.is_set() or self._released):
                        self.signals.append(signal)
                else:
                    manual.close_shutter()
            except RefusedError as error:
                self._blame(error, "geometry" if order else "signal")
                self._lit = self._lit if order else None
            if order:
                self._order = None
            self._wake.wait(_REST_S)

    def _go(self, manual: ManualControl, order: _Order) -> None:
        if order.goal == "geometry":
            manual.move(order.aim)
        else:
            {"beam": manual.face_beam, "park": manual.park}[order.goal]()

    def _aim(self) -> Scan | None:
        draft = self._draft
        fields = {
            k: f for k, f in draft.fields.items() if k.startswith(("sample", "scan.quantity"))
        }
        texts = draft.texts | self.texts
        content, faults = content_of(fields | FIELDS, texts)
        empty = {key: "is needed" for key in (*SAMPLE_KEYS, *FIELDS) if not texts[key].strip()}
        self.faults = {
            k if k in (*SAMPLE_KEYS, *FIELDS) else "geometry": v for k, v in faults.items()
        }
        self.faults |= empty
        if self.faults:
            return None
        *angles, x_mm, y_mm, wavelength_nm = content.pop("aim").values()
        content["scan"] = content.get("scan", {}) | {
            "geometries": [angles],
            "positions_mm": [[x_mm, y_mm]],
            "wavelengths_nm": [wavelength_nm],
        }
        try:
            aim = Scan.from_files(self._folder.scan_files(scan_text(content)))
            light_paths(self._hold.bench, aim)
        except RefusedError as error:
            self._blame(error, "geometry")
            return None
        return aim

    def _blame(self, error: RefusedError, otherwise: str) -> None:
        key, cause = placed(error, self._draft.texts)
        if key not in (*SAMPLE_KEYS, *_HOMES) and key in self._draft.fields:
            cause = f"{self._draft.fields[key].label}: {cause}"
        self.faults = {key if key in SAMPLE_KEYS else _HOMES.get(key, otherwise): cause}
