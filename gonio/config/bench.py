"""One instrument, as its bench file describes it."""

import importlib
from collections.abc import Iterator, Mapping, Sequence
from difflib import get_close_matches
from typing import Annotated, Any, Literal, cast

from pydantic import AfterValidator, Field, PrivateAttr

from gonio.config.calibrations import Calibration
from gonio.config.cell import Cell, aperture_radius_mm
from gonio.config.fields import Count, NonNegative, Positive, Section, Text
from gonio.config.files import Files, Place
from gonio.config.instrument_models import MODELS, UNKNOWN_MODEL, InstrumentModel
from gonio.config.mechanics import GONIOMETER_AXES, Axis, Environment, Goniometer, Limits
from gonio.config.optics import (
    Analyzer,
    Angles,
    Attenuator,
    Band,
    Component,
    Detector,
    Optics,
    Source,
)
from gonio.config.own_code import import_class
from gonio.config.simulation import Simulation
from gonio.errors import suggest
from gonio.model.detectors import DetectorKind, SpectralArray

GUIDE = "docs/extending.md"
_FOUND_BY_NAME = ("arm", "monochromator", "chopper", "polarizer", "retarder", "thermometer")


def _rising(ends: tuple[int, int]) -> tuple[int, int]:
    if ends[0] >= ends[1]:
        raise ValueError("must be [first, last], in whole nanometres that rise")
    return ends


class Lab(Section):
    """Printed on reports and written into exports."""

    name: Text = ""
    street: Text = ""
    building_nr: Text = ""
    postal_code: Text = ""
    city: Text = ""
    country: Text = ""
    country_code: str = Field(default="", pattern="^([A-Z]{2})?$")
    contact_person: Text = ""
    email: Text = ""
    traceability: Text = ""


class Instrument(Section):
    """One that is not found by its name is named by the axis, detector or lamp that uses it."""

    driver: str
    simulator: str | None = None  # for a lab's own driver: "module:Class", or a built-in model
    address: Text | None = None
    baud: int | None = Field(default=None, gt=0)
    timeout_s: Positive = 3.0
    options: dict[str, Any] = Field(default_factory=dict)
    # Of a lab's own array detector: the first and the last, with one for each nanometre.
    channels_nm: Annotated[tuple[Count, Count], AfterValidator(_rising)] | None = None

    @property
    def stand_in(self) -> str | None:
        """The built-in model that takes the place of a lab's own in a simulation."""
        return self.simulator if ":" in self.driver and ":" not in (self.simulator or ":") else None

    @property
    def model(self) -> InstrumentModel:
        """What is known of it without importing its driver."""
        return MODELS.get(self.driver, UNKNOWN_MODEL)

    @property
    def detector_kind(self) -> DetectorKind:
        """What its readings are like, if it is a meter."""
        if self.channels_nm is None:
            return self.model.detector_kind
        return SpectralArray(range(self.channels_nm[0], self.channels_nm[1] + 1))

    @property
    def channels(self) -> Sequence[float] | None:
        """The wavelengths in nm of an array's channels; None for any other instrument."""
        return self.detector_kind.channels_nm


class Procedure(Section):
    incident_readings: Count = 10  # before, and again after
    max_bracket_s: Positive = 1800.0  # between the incident readings that points share
    max_dark_age_s: Positive = 900.0
    max_drift_rel: Positive = 0.02  # a bracket whose two incident readings differ more is redone
    max_wait_s: NonNegative = 1800.0  # for an open door or the room's temperature


class Bench(Section):
    name: Text
    description: Text = ""
    publication: Text = ""
    method: Literal["under-illumination", "over-illumination", "relative-radiance", "relative-flux"]
    simulated: bool = False
    clock: str | None = None  # the address of a served simulator's clock
    calibrations: tuple[str, ...] = ()
    code_folder: Text = "."  # where "module:Class" is looked for, besides Python's own path
    lab: Lab = Lab()
    optics: Optics
    angles: Angles = Angles()
    limits: Limits = Limits()
    goniometer: Goniometer
    cell: Cell = Cell()
    axes: dict[str, Axis]
    procedure: Procedure = Procedure()
    environment: Environment = Environment()
    bands: tuple[Band, ...] = Field(min_length=1)
    sources: dict[str, Source]
    detectors: dict[str, Detector]
    attenuator: Attenuator | None = None
    analyzer: Analyzer | None = None
    components: tuple[Component, ...] = ()
    instruments: dict[str, Instrument]
    simulation: Simulation = Simulation()

    _files: Files = PrivateAttr()
    _records: tuple[Calibration, ...] = PrivateAttr(default=())
    _uncalibrated: "Bench | None" = PrivateAttr(default=None)

    @classmethod
    def from_files(cls, files: Files) -> "Bench":
        """Validate a bench file, then lay the calibration records it adopts over it."""
        content = files.toml()
        plain = cls._checked(files, content)
        bench, records = plain, []
        for number, path in enumerate(plain.calibrations):
            record, record_files = Calibration.read(files, path, number)
            content = record.laid_over(content)
            bench = record_files.validate(cls, content, "values")
            records.append(record)
        bench._files, bench._records = files, tuple(records)
        bench._uncalibrated = plain if records else None
        return bench

    @classmethod
    def _checked(cls, files: Files, content: dict[str, Any]) -> "Bench":
        bench = files.validate(cls, content)
        bench._files = files
        for place, cause in bench._faults():
            raise files.refuse(place, cause)
        return bench

    @property
    def files(self) -> Files:
        return self._files

    @property
    def records(self) -> tuple[Calibration, ...]:
        return self._records

    @property
    def uncalibrated(self) -> "Bench":
        """The bench without its records. A simulator draws its hidden errors from this one, so
        that adopting a record does not change the instrument that was characterized."""
        return self._uncalibrated or self

    def as_stated(self) -> "Bench":
        """A copy whose simulator draws from the calibrated values and their uncertainties."""
        stated = self.model_copy()
        stated._uncalibrated = None
        return stated

    @property
    def source_on_ring(self) -> bool:
        return self.method == "over-illumination"

    @property
    def is_relative(self) -> bool:
        return self.method.startswith("relative")

    @property
    def reads_radiance(self) -> bool:
        """The lit area overfills the field of view, so the signal goes with cos θi."""
        return self.method in ("over-illumination", "relative-radiance")

    @property
    def monochromatic_source(self) -> bool:
        return "monochromator" in self.instruments and not self.source_on_ring

    def detector_kind(self, detector: str) -> DetectorKind:
        """The kind of the detector of that name."""
        return self.instruments[self.detectors[detector].meter].detector_kind

    def doubts(self) -> Iterator[str]:
        """What a bench may have, but is more often a slip."""
        for name in self._unused():
            cause = f"nothing uses it; only {', '.join(_FOUND_BY_NAME)} are found by their names"
            yield str(self.files.refuse(("instruments", name), cause))
        across_mm, spot_mm = 2 * aperture_radius_mm(self), self.optics.spot_diameter_mm
        if self.method == "under-illumination" and across_mm < spot_mm:
            cause = (
                f"the aperture is {across_mm:.3g} mm across and the spot {spot_mm:g} mm; "
                "every result is too high unless the whole incident beam passes it"
            )
            yield str(self.files.refuse(("optics", "aperture_area_mm2"), cause))

    def with_stand_ins(self) -> "Bench":
        """For a simulation, which then does not even import the code that they stand in for."""
        stand_ins = {
            name: Instrument(driver=entry.stand_in, simulator=entry.stand_in)
            for name, entry in self.instruments.items()
            if entry.stand_in
        }
        if not stand_ins:
            return self
        simulated = self.model_copy(update={"instruments": self.instruments | stand_ins})
        if fault := next(simulated._surplus_axes(), None):
            raise self.files.refuse(*fault)
        return simulated

    def load_class(self, name: str, key: str, package: str, built_in: Mapping[str, str]) -> type:
        """The class that an instrument's `driver` or `simulator` key names.

        `module:Class` is imported only for a bench file on disk, which the user has named, and
        is looked for in its `code_folder` too.
        """
        entry, place = self.instruments[name], ("instruments", name, key)
        text = getattr(entry, key) or entry.driver
        if text in built_in:
            return cast(type, getattr(importlib.import_module(f"{package}.{text}"), built_in[text]))
        if ":" not in text:
            raise self.files.refuse(place, f"{text!r} is unknown; {suggest(text, built_in)}")
        if getattr(entry, key) is None:
            cause = "name a built-in model to stand in for it, or its own simulator"
            raise self.files.refuse(place, f"is needed to simulate {text!r}: {cause}. See {GUIDE}")
        if (folder := self.files.locate(self.code_folder)) is None:
            raise self.files.refuse(place, f"{text!r} is the lab's own code: pass --bench FILE")
        try:
            return import_class(text, folder)
        except ImportError as error:
            raise self.files.refuse(place, f"cannot load {text!r}: {error}") from None

    def _faults(self) -> Iterator[tuple[Place, str]]:
        for place, name, known in self._references():
            if name is not None and name not in known:
                yield place, f"{name!r} is not defined; {suggest(name, known)}"
        for place, stages in self._stage_settings():
            for axis, position in stages.items():
                low, high = self.axes[axis].limits
                if axis in GONIOMETER_AXES["stages"]:
                    yield place, f"{axis!r} belongs to the goniometer"
                if not low <= position <= high:
                    yield place, f"{axis} = {position:g} is outside its limits, {low:g} to {high:g}"
        wired = [(axis.controller, axis.number) for axis in self.axes.values()]
        for name, wiring in zip(self.axes, wired, strict=True):
            if wired.count(wiring) > 1:
                yield ("axes", name), f"two axes are number {wiring[1]} of {wiring[0]!r}"
        yield from self._unsuited_channels()
        yield from self._surplus_axes()
        for name, detector in self.detectors.items():
            if detector.attenuated and self.attenuator is None:
                yield ("detectors", name, "attenuated"), "needs an [attenuator] section"
            if (
                self.detector_kind(name).needs_monochromator
                and "monochromator" not in self.instruments
            ):
                yield ("detectors", name), "needs [instruments.monochromator]"
        if self.clock is not None and not self.simulated:
            yield ("clock",), "a simulator's clock needs simulated = true"
        if (across_mm := 2 * aperture_radius_mm(self)) > self.optics.distance_mm.value:
            cause = f"is less than the aperture's diameter, {across_mm:.3g} mm; check the units"
            yield ("optics", "distance_mm"), cause
        yield from self._crossed_wires()

    def _unsuited_channels(self) -> Iterator[tuple[Place, str]]:
        for name, entry in self.instruments.items():
            model = entry.stand_in or entry.driver
            fixed = MODELS.get(model, UNKNOWN_MODEL).detector_kind.channels_nm
            if ":" not in model and entry.channels != fixed:
                has = f"reads [{fixed[0]:g}, {fixed[-1]:g}]" if fixed else "is no array"
                yield ("instruments", name, "channels_nm"), f"does not suit {model!r}, which {has}"

    def _surplus_axes(self) -> Iterator[tuple[Place, str]]:
        for name, axis in self.axes.items():
            controller = self.instruments[axis.controller]
            most = controller.model.max_axes
            if most is not None and axis.number > most:
                cause = f"{controller.driver!r} has the axes 1 to {most}, not {axis.number}"
                yield ("axes", name, "number"), cause

    def _crossed_wires(self) -> Iterator[tuple[Place, str]]:
        absent = [name for name in _FOUND_BY_NAME if name not in self.instruments]
        for name in self._unused():
            if meant := get_close_matches(name.lower(), absent, n=1, cutoff=0.75):
                yield ("instruments", name), f"nothing uses it; did you mean {meant[0]!r}?"
        for name, detector in self.detectors.items():
            if detector.monitor == detector.meter:
                yield ("detectors", name, "monitor"), "must be another instrument than its meter"
            for other, rival in self.detectors.items():
                unset = sorted(rival.stages.keys() - detector.stages.keys())
                if rival.meter == detector.meter and unset:
                    cause = f"must set {unset[0]}, or {other!r} could be read in its place"
                    yield ("detectors", name, "stages"), cause
        door, room = self.environment.door_input, self.environment.room_input
        if door and door == room:
            yield ("environment", "door_input"), f"{door} is the room's input too"

    def _unused(self) -> list[str]:
        used = {name for _, name, known in self._references() if known is self.instruments}
        return [name for name in self.instruments if name not in {*used, *_FOUND_BY_NAME}]

    def _references(self) -> Iterator[tuple[Place, str | None, dict[str, Any]]]:
        kind = ("goniometer", "kind")
        yield kind, "arm" if self.goniometer.is_arm else None, self.instruments
        for needed in GONIOMETER_AXES[self.goniometer.kind]:
            yield ("axes",), needed, self.axes
        for name, axis in self.axes.items():
            yield ("axes", name, "controller"), axis.controller, self.instruments
        for number, band in enumerate(self.bands):
            yield ("bands", number, "source"), band.source, self.sources
            yield ("bands", number, "detector"), band.detector, self.detectors
        for name, detector in self.detectors.items():
            for key in ("meter", "preamp", "monitor"):
                yield ("detectors", name, key), getattr(detector, key), self.instruments
        for name, source in self.sources.items():
            if lamp := source.lamp:
                yield ("sources", name, "lamp"), lamp.supply, self.instruments
                thermometer = lamp.thermometer_input and "thermometer"
                yield ("sources", name, "lamp"), thermometer, self.instruments
        watched = self.environment.room_input or self.environment.door_input
        yield ("environment",), watched and "thermometer", self.instruments
        yield ("analyzer",), "retarder" if self.analyzer else None, self.instruments
        for place, stages in self._stage_settings():
            for name in stages:
                yield place, name, self.axes

    def _stage_settings(self) -> Iterator[tuple[Place, dict[str, float]]]:
        for number, band in enumerate(self.bands):
            yield ("bands", number, "stages"), band.stages
        for name, source in self.sources.items():
            yield ("sources", name, "stages"), source.stages
        for name, detector in self.detectors.items():
            yield ("detectors", name, "stages"), detector.stages
        for name, insert in (("attenuator", self.attenuator), ("analyzer", self.analyzer)):
            if insert:
                yield (name, "stages_in"), insert.stages_in
                yield (name, "stages_out"), insert.stages_out


def require_real_records(bench: Bench) -> None:
    for number, record in enumerate(bench.records):
        if record.simulated:
            cause = "was measured on a simulated bench, and cannot correct real readings"
            raise bench.files.refuse(("calibrations", number), cause)
