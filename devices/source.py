"""The light path: which source, optics and detector serve a wavelength."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from ophyd import Component
from ophyd.status import StatusBase

from gonio.config.bench import Bench
from gonio.config.lightpaths import LightPath, NoLightPathError, light_path, stage_positions
from gonio.devices.axes import Axis, Polarizer
from gonio.devices.base import BenchDevice, Positioner
from gonio.devices.goniometer import Goniometer
from gonio.devices.links.tasks import Task, together
from gonio.devices.monochromator import Monochromator, Shutter
from gonio.devices.signals import Readback
from gonio.devices.supervisor import Job, Supervisor
from gonio.errors import RefusedError
from gonio.planning.steps import AcquisitionStep

_GREEN_NM = 550.0


class Illumination(NamedTuple):
    """A setting of all the optics but the polarizers."""

    path: LightPath
    wavelength_nm: float | None  # None for the whole spectrum of an array
    beam: str = "reflected"  # for "incident", the attenuator is put in if the detector needs it
    analyzed: bool = False  # the polarization analyzer is in the beam

    @classmethod
    def of(cls, step: AcquisitionStep) -> "Illumination":
        """The setting that a step of a plan needs."""
        wavelength_nm = None if math.isnan(step.wavelength_nm) else step.wavelength_nm
        return cls(step.path, wavelength_nm, step.role, step.analyzed)


class Wavelength(Positioner):
    """The wavelength that is measured, in nanometres.

    Setting it selects the band's source, optics and detector, and tunes the monochromator with
    the bench file's correction. For an array detector it chooses the channel that
    `detector.signal` shows, and takes whole nanometres.
    """

    def __init__(self, source: "Source") -> None:
        super().__init__(source.supervisor, name="wavelength", egu="nm", precision=2)
        self._source = source

    def poll(self) -> Task[None]:
        return self._source.poll()


class Source(BenchDevice):
    """The light path as one device: the monochromator, and the slides that each band needs.

    Attributes:
        monochromator_nm: The monochromator's reading, on its own scale.
        rotator_deg: The angle of the polarizer or retarder that was read last.
        shutter_open: Always true on a bench without a shutter.
    """

    monochromator_nm = Component(Readback, units="nm", precision=2, kind="hinted")
    rotator_deg = Component(Readback, units="deg", precision=2)
    shutter_open = Component(Readback, value=False)

    def __init__(
        self,
        supervisor: Supervisor,
        monochromator: Monochromator | None,
        polarizers: Mapping[str, Polarizer],
        axes: Mapping[str, Axis],
        goniometer: Goniometer,
    ) -> None:
        super().__init__(supervisor, name="source")
        self.monochromator, self._polarizers = monochromator, polarizers
        self._axes, self._goniometer = axes, goniometer
        self.shutter: Shutter | None = monochromator.shutter if monochromator else None
        self._error = self.bench.optics.wavelength_error_nm  # true minus read
        self._settings_nm: dict[float, float] = {}
        # A scan's `source` and `detector`, which replace those of the bands.
        self.overrides: tuple[str | None, str | None] = None, None
        self.uses_analyzer = False  # for the user's own readings
        self.selected: Illumination | None = None
        self._stages: dict[str, float] = {}  # as the selected light path needs them

        self.wavelength = Wavelength(self)
        self.wavelength.job_for = self._job_for_wavelength
        ends_nm = [end for band in self.bench.bands for end in band.range_nm]
        self.limit_wavelengths((min(ends_nm), max(ends_nm)))
        self.assume(usual_wavelength_nm(self.bench))
        for polarizer in polarizers.values():
            polarizer.readback.subscribe(_copying_to(self.rotator_deg), run=False)
        if monochromator is None:
            self.shutter_open.update(True)
            return
        monochromator.shutter.is_open.subscribe(_copying_to(self.shutter_open), run=False)
        monochromator.shutter.open_safely = self._open_for_present_pose
        monochromator.wavelength.readback.subscribe(self._on_monochromator, run=False)
        monochromator.wavelength.job_for = lambda read_nm: self._job_for_wavelength(
            self._true_nm(read_nm)
        )

    def set(self, wavelength_nm: float | Illumination) -> StatusBase:
        """Select the band of a wavelength and tune to it, with the shutter closed.

        Args:
            wavelength_nm: The wavelength in nanometres. gonio's own plans pass an `Illumination`
                instead, for which the shutter is closed only if a slide must move.

        Raises:
            RefusedError: If the bench does not cover the wavelength. Nothing has moved.
        """
        if isinstance(wavelength_nm, Illumination):
            wanted = wavelength_nm
            job = Job(partial(self.select, wanted), moves=partial(self.must_slide, wanted))
            return self.supervisor.start(job)
        return self.wavelength.set(wavelength_nm)

    def limit_wavelengths(self, limits_nm: tuple[float, float]) -> None:
        """Set the limits of the wavelength's positioners."""
        self.wavelength.set_limits(limits_nm)
        if self.monochromator is not None:
            low_nm, high_nm = map(self._setting_nm, limits_nm)
            self.monochromator.wavelength.set_limits((low_nm, high_nm))

    def assume(self, wavelength_nm: float) -> None:
        """Take a wavelength, or the nearest limit, as the one to measure at until one is set."""
        low_nm, high_nm = self.wavelength.limits
        self.wavelength.setpoint.update(float(min(max(wavelength_nm, low_nm), high_nm)))

    def assume_read_back(self) -> None:
        """Measure where the monochromator stands until a wavelength is set, if that is allowed."""
        wavelength_nm = round(self.wavelength.readback.last, 1)
        with suppress(RefusedError):
            self.wavelength.readback.check_value(wavelength_nm)
            if self._uses_monochromator(self.illumination_at(wavelength_nm)):
                self.assume(wavelength_nm)

    def illumination_at(self, wavelength_nm: float) -> Illumination:
        """Return the setting for a wavelength. Raises RefusedError if there is none."""
        try:
            path = light_path(self.bench, wavelength_nm, *self.overrides)
        except NoLightPathError as error:
            raise RefusedError(f"source: {error.cause}") from None
        return Illumination(path, wavelength_nm, analyzed=self.uses_analyzer)

    def for_present_pose(self) -> Illumination:
        """The setting for the wavelength that was set, and the beam that the detector sees."""
        wanted = self.illumination_at(self.wavelength.setpoint.last)
        # Wherever the sample is out of the way, the attenuator protects the detector.
        sees_sample = self._goniometer.beam == "reflected"
        return wanted._replace(beam="reflected" if sees_sample else "incident")

    def polarizer_for(self, step: AcquisitionStep) -> Polarizer | None:
        """The polarizer or the retarder that a step of a plan turns, if it turns one."""
        if math.isnan(step.setting_deg):
            return None
        return self._polarizers.get("retarder" if step.analyzed else "polarizer")

    def is_at(self, wanted: Illumination) -> bool:
        """Whether the optics have confirmed this setting, with no fault or stop since."""
        if wanted != self.selected or self.must_slide(wanted):
            return False
        tuning_nm = self._tuning_nm(wanted)
        if self.monochromator is None or tuning_nm is None:
            return True
        return self.monochromator.is_at(wanted.path, tuning_nm)

    def must_slide(self, wanted: Illumination) -> bool:
        """Whether a setting moves any slide. The beam may sweep over the detector meanwhile."""
        stages = self._stages_for(wanted)
        return not all(self._axes[name].is_at(position) for name, position in stages.items())

    def select(self, wanted: Illumination, keep_adjustments: bool = False) -> Task[None]:
        """The task that moves whatever differs from a setting, all at once.

        With `keep_adjustments`, a slide that the user has moved stays there, unless this setting
        differs from the last in that very slide.
        """
        stages = self._stages_for(wanted)
        tasks = []
        for name, position in sorted(stages.items()):
            axis = self._axes[name]
            if not keep_adjustments or axis.wanted is None or position != self._stages.get(name):
                axis.wanted = position
            if not axis.is_at(axis.wanted):
                tasks.append(axis._ensure(axis.wanted))
        self.selected, self._stages = wanted, stages
        tuning_nm = self._tuning_nm(wanted)
        if self.monochromator is not None and tuning_nm is not None:
            tasks.append(self.monochromator.tune(wanted.path, tuning_nm))
        yield from together(self.clock, *tasks)
        if wanted.wavelength_nm is not None and tuning_nm is None:
            self.wavelength.report(wanted.wavelength_nm)

    def restore(self, wanted: Illumination, keep_adjustments: bool) -> Task[None]:
        """The task that makes sure of a setting just before a reading, as after a fault."""
        if not self.is_at(wanted):
            if self.must_slide(wanted):
                yield from self.supervisor.before_motion()
            yield from self.select(wanted, keep_adjustments)

    def restore_for_present_pose(self) -> Task[Illumination]:
        """The task that sets the optics for a reading where the user has put the goniometer."""
        yield from self._goniometer.mechanics.resting_pose()
        if self._goniometer.beam == "incident" and self.bench.is_relative:
            raise RefusedError(
                f"{self.bench.name} is relative: its detector cannot take the beam. Move the "
                "goniometer to a geometry first"
            )
        wanted = self.for_present_pose()
        yield from self.restore(wanted, keep_adjustments=True)
        return wanted

    def open_shutter(self) -> Task[None]:
        """The task that opens the shutter, if there is one. The optics must have been set."""
        if self.shutter is not None:
            yield from self.shutter._command(True)

    def close_shutter(self) -> Task[None]:
        """The task that closes the shutter, if there is one and its instrument is connected."""
        if self.shutter is not None and self.supervisor.drivers["monochromator"].identity:
            yield from self.shutter.close()

    def poll(self) -> Task[None]:
        for device in (self.monochromator, *self._polarizers.values()):
            if device is not None:
                yield from device.poll()

    def _job_for_wavelength(self, wavelength_nm: float) -> Job:
        wanted = self.illumination_at(wavelength_nm)

        def task() -> Task[None]:
            yield from self.close_shutter()
            yield from self.select(wanted)
            self.wavelength.setpoint.update(wavelength_nm)

        return Job(task, moves=partial(self.must_slide, wanted))

    def _open_for_present_pose(self) -> Task[None]:
        """Open the shutter for the user, with the attenuator in if the detector needs it."""
        yield from self.restore_for_present_pose()
        yield from self.supervisor.check_interlocks()
        yield from self.open_shutter()

    def _stages_for(self, wanted: Illumination) -> dict[str, float]:
        return stage_positions(self.bench, wanted.path, wanted.beam, wanted.analyzed)

    def _tuning_nm(self, wanted: Illumination) -> float | None:
        """What the monochromator must read; None if the detector takes all wavelengths at once."""
        if wanted.wavelength_nm is None or not self._uses_monochromator(wanted):
            return None
        return self._setting_nm(wanted.wavelength_nm)

    def _true_nm(self, read_nm: float) -> float:
        return read_nm + (float(self._error.at(read_nm)[0]) if self._error else 0.0)

    def _setting_nm(self, true_nm: float) -> float:
        """The inverse of `_true_nm`. The error changes slowly, so two iterations are enough."""
        if true_nm not in self._settings_nm:
            read_nm = true_nm
            for _ in range(2):
                read_nm -= self._true_nm(read_nm) - true_nm
            self._settings_nm[true_nm] = round(read_nm, 9)
        return self._settings_nm[true_nm]

    def _uses_monochromator(self, wanted: Illumination) -> bool:
        return self.bench.detector_kind(wanted.path.detector).needs_monochromator

    def _on_monochromator(self, value: float, **_: Any) -> None:
        self.monochromator_nm.update(value)
        if self.selected is None or self._uses_monochromator(self.selected):
            self.wavelength.report(self._true_nm(value))


def usual_wavelength_nm(bench: Bench) -> float:
    """Return 550 nm, or the nearest wavelength that the bench covers."""
    nearest = (min(max(_GREEN_NM, band.range_nm[0]), band.range_nm[1]) for band in bench.bands)
    return min(nearest, key=lambda wavelength_nm: abs(wavelength_nm - _GREEN_NM))


def _copying_to(signal: Readback) -> Callable[..., None]:
    """A subscriber that repeats another signal's values in this one."""
    return lambda value, **_: signal.update(value)
