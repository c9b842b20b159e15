"""Manual moves and the live signal, behind the Align view.

The geometry, position and wavelength that the operator enters, together with the sample of the
scan form, become a scan of one point: the target. A manual move thus passes the same checks as a
scan. Pages record requests, and the console's worker thread carries them out in `ManualMoves.run`.
"""

import threading
from collections import deque
from contextlib import closing
from typing import Literal, NamedTuple, TypeAlias

from gonio.acquisition.manual import LiveReading, ManualControl
from gonio.config.bench import Bench
from gonio.config.scan import Scan
from gonio.console.bench_state import BenchState, mounting_of
from gonio.console.draft import ScanDraft
from gonio.console.folder import DataFolder
from gonio.console.form import FormField, locate_error, parse_form, parse_number, scan_toml
from gonio.errors import RefusedError
from gonio.planning.checks import light_paths

# The geometry that was entered, the detector in the incident beam, or the sample out of the beam.
Destination: TypeAlias = Literal["geometry", "beam", "park"]

COORDINATE_FIELDS = {
    "target.theta_i": FormField("θi / °", parse_number),
    "target.phi_i": FormField("φi / °", parse_number),
    "target.theta_r": FormField("θr / °", parse_number),
    "target.phi_r": FormField("φr / °", parse_number),
    "target.x_mm": FormField("x / mm", parse_number),
    "target.y_mm": FormField("y / mm", parse_number),
}
WAVELENGTH_KEY = "target.wavelength_nm"
TARGET_FIELDS = COORDINATE_FIELDS | {WAVELENGTH_KEY: FormField("Wavelength / nm", parse_number)}
SAMPLE_KEYS = ("sample.name", "sample.size_mm", "sample.thickness_mm")  # shared with the scan form
_VISIBLE_KEYS = (*SAMPLE_KEYS, *TARGET_FIELDS)
# Where the view shows an error about one of these keys of the target scan.
_ERROR_KEYS = {"scan.geometries": "geometry", "scan.wavelengths_nm": WAVELENGTH_KEY}
_PREFERRED_WAVELENGTH_NM = 550
_MAX_READINGS_KEPT = 300
_READING_INTERVAL_S = 0.1  # or a fast simulation would read without pause


class _MoveRequest(NamedTuple):
    """A move that the operator has asked for."""

    destination: Destination
    target: Scan


class ManualMoves:
    """The entries of the Align view, and the moves and live readings that they request.

    Attributes:
        texts: What is entered in each of `TARGET_FIELDS`.
        errors: Messages by the key of their field, or under "geometry" for the move as a whole
            and "signal" for the live signal.
        readings: The latest live readings, the oldest first.
    """

    def __init__(self, bench_state: BenchState, draft: ScanDraft, folder: DataFolder) -> None:
        self._bench_state = bench_state
        self._draft = draft
        self._folder = folder
        self.texts = dict.fromkeys(COORDINATE_FIELDS, "0") | {
            "target.theta_r": "45",
            WAVELENGTH_KEY: f"{_initial_wavelength_nm(bench_state.bench):g}",
        }
        self.errors: dict[str, str] = {}
        self.readings: deque[LiveReading] = deque(maxlen=_MAX_READINGS_KEPT)
        self._request: _MoveRequest | None = None  # until the move has ended
        self._reading_target: Scan | None = None  # gives the wavelength of the live signal
        self._released = False
        self._wake = threading.Event()  # tells the worker that one of the three above has changed

    @property
    def moving(self) -> bool:
        """Whether a move has been requested and has not ended yet."""
        return self._request is not None

    @property
    def live_signal_on(self) -> bool:
        """Whether the operator has switched the live signal on."""
        return self._reading_target is not None

    def set_text(self, key: str, text: str) -> None:
        """Store what is entered in a field. A change clears the errors."""
        if self.texts[key] != text:
            self.texts = self.texts | {key: text}
            self.errors = {}

    def increment(self, key: str, step: float) -> bool:
        """Add a step, in the field's unit, to a field. Returns False if it holds no number."""
        try:
            value = round(parse_number(self.texts[key]) + step, 6)
        except ValueError as error:
            self.errors = {key: str(error)}
            return False
        self.set_text(key, f"{value:z.10g}")
        return True

    def request_move(self, destination: Destination) -> bool:
        """Request a move. Returns False, with the reason in `errors`, if an entry is invalid."""
        if self.moving:
            raise RefusedError("the bench is still moving")
        target = self._build_target()
        if target is None:
            return False
        self._reading_target = target if self.live_signal_on and destination != "park" else None
        self._request = _MoveRequest(destination, target)
        self._released = False
        self._wake.set()
        return True

    def set_live_signal(self, on: bool) -> None:
        """Begin reading at the wavelength that is entered, or end it and close the shutter."""
        self._reading_target = self._build_target() if on else None
        if on:
            self.readings.clear()
        self._wake.set()

    def release(self) -> None:
        """End manual control and free the instruments, once a requested move has ended."""
        self._released = True
        self._wake.set()

    def cancel(self) -> None:
        """Drop the requested move and the live signal. This does not halt a moving axis."""
        self._request = self._reading_target = None

    def run(self) -> None:
        """Carry out requests, in the worker thread, until the bench is released or stopped.

        Paths are planned for one sample, so a request for another sample opens a new session.
        """
        try:
            while request := self._request:
                self._run_session(request.target)
        except RefusedError as error:
            self._show_error(error, "geometry")
        finally:
            self.cancel()

    def _run_session(self, target: Scan) -> None:
        """Connect to the bench for the target's sample, and handle the requests for that sample."""
        state = self._bench_state
        state.raise_if_stopped()
        control = ManualControl(state.bench, target, state.next_simulation(), state.ask_operator)
        with state.using(control.session, control.stop), closing(control):
            if state.needs_sample_change(target):
                control.ask_for_sample()
            state.mounting = mounting_of(target)
            self._handle_requests(control)

    def _handle_requests(self, control: ManualControl) -> None:
        """Move and read as requested, until the release or a request for another sample."""
        while self._request or not self._released:
            self._bench_state.raise_if_stopped()
            self._wake.clear()
            request, reading_target = self._request, self._reading_target
            if request is None:
                self._read_or_close_shutter(control, reading_target)
            elif control.suits(request.target):
                self._move(control, request)
            else:
                return
            self._wake.wait(_READING_INTERVAL_S)

    def _move(self, control: ManualControl, request: _MoveRequest) -> None:
        try:
            if request.destination == "geometry":
                control.move(request.target)
            elif request.destination == "beam":
                control.face_beam()
            else:
                control.park()
        except RefusedError as error:
            self._show_error(error, "geometry")
        self._request = None

    def _read_or_close_shutter(self, control: ManualControl, target: Scan | None) -> None:
        def superseded() -> bool:
            return self._wake.is_set() or self._released

        try:
            if target is None:
                control.close_shutter()
            elif reading := control.read(target, superseded):
                self.readings.append(reading)
        except RefusedError as error:
            self._show_error(error, "signal")
            self._reading_target = None

    def _build_target(self) -> Scan | None:
        """Return the entries as a scan of one point, or None with the reasons in `errors`."""
        sample_fields = {
            key: field
            for key, field in self._draft.fields.items()
            if key.startswith(("sample", "scan.quantity"))
        }
        texts = self._draft.texts | self.texts
        content, parse_errors = parse_form(sample_fields | TARGET_FIELDS, texts)
        errors = {
            key if key in _VISIBLE_KEYS else "geometry": message
            for key, message in parse_errors.items()
        }
        errors |= {key: "is needed" for key in _VISIBLE_KEYS if not texts[key].strip()}
        self.errors = errors
        if errors:
            return None
        *angles_deg, x_mm, y_mm, wavelength_nm = content.pop("target").values()
        content["scan"] = content.get("scan", {}) | {
            "geometries": [angles_deg],
            "positions_mm": [[x_mm, y_mm]],
            "wavelengths_nm": [wavelength_nm],
        }
        try:
            target = Scan.from_files(self._folder.scan_files(scan_toml(content)))
            light_paths(self._bench_state.bench, target)  # refuses what the optics cannot do
        except RefusedError as error:
            self._show_error(error, "geometry")
            return None
        return target

    def _show_error(self, error: RefusedError, fallback_key: str) -> None:
        """Put a refusal at its field, or under `fallback_key` if this view has no such field."""
        key, message = locate_error(error, self._draft.texts)
        if key in SAMPLE_KEYS:
            self.errors = {key: message}
        elif key in _ERROR_KEYS:
            self.errors = {_ERROR_KEYS[key]: message}
        elif key in self._draft.fields:  # only the Prepare view has it, so the message names it
            self.errors = {fallback_key: f"{self._draft.fields[key].label}: {message}"}
        else:
            self.errors = {fallback_key: message}


def _initial_wavelength_nm(bench: Bench) -> float:
    """Return the wavelength within the bench's bands that is nearest to the preferred one."""
    ranges_nm = (band.range_nm for band in bench.bands)
    nearest_nm = [min(max(_PREFERRED_WAVELENGTH_NM, low), high) for low, high in ranges_nm]
    return min(nearest_nm, key=lambda each_nm: abs(each_nm - _PREFERRED_WAVELENGTH_NM))
