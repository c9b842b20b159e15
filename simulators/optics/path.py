"""The light's way from source to detector: polarizer, sample, aperture, analyzer and attenuator.

The traced rays are cached for the present pose, and the spectral weights for each tuning.
"""

from collections.abc import Mapping

import numpy as np

from gonio.simulators.hardware import Hardware
from gonio.simulators.kinematics import Floats
from gonio.simulators.optics import mueller, spectra
from gonio.simulators.optics.alignment import GONIOMETER_MOVERS, MountedSample
from gonio.simulators.optics.collection import CollectedLight, Collector
from gonio.simulators.optics.detectors import detector_model
from gonio.simulators.optics.drift import relative_current
from gonio.simulators.optics.hidden import HiddenErrors
from gonio.simulators.optics.passband import Passband, Tuning
from gonio.simulators.optics.surfaces import MuellerTerm, SpectralShape
from gonio.simulators.optics.train import OpticalTrain

_REFERENCE_C = 20.0  # at which the aperture's area is stated
_MAX_CACHED_PASSBANDS = 2500
_VERTICAL_POLARIZER = mueller.polarizer(0.0)


class OpticalPath:
    """Works out the light in each of a detector's channels, relative to the beam at its peak.

    The operator can put three things into the path: a spectral lamp in the source's place
    (`line_nm`) and, before the detector, a polarizer (`hand_polarizer_deg`) and a neutral filter
    (`density`).
    """

    def __init__(
        self, hardware: Hardware, errors: HiddenErrors, mounts: Mapping[str, MountedSample]
    ) -> None:
        self.line_nm: float | None = None
        self.hand_polarizer_deg: float | None = None
        self.density = 0.0
        self.collector = Collector(hardware, errors)
        self._hardware, self._bench = hardware, hardware.bench
        self._errors, self._mounts = errors, mounts
        self._movers = [
            hardware.movers[name] for name in GONIOMETER_MOVERS if name in hardware.movers
        ]
        self._sources: dict[str, SpectralShape] = {}
        self._passbands: dict[Tuning, tuple[Passband, Floats]] = {}
        self._pose: tuple[object, ...] = ()
        self._collected = CollectedLight(0.0, [], [])

    def emitted(self, train: OpticalTrain, source: str, detector: str) -> Floats:
        """Return the whole beam, as a monitor sees it before the sample."""
        return self._passband(train, source, detector)[0].direct

    def received(self, train: OpticalTrain, source: str, detector: str, time_s: float) -> Floats:
        """Return the light that reaches the detector, with its response to polarization."""
        bench, errors = self._bench, self._errors
        band, p2 = self._passband(train, source, detector)
        attenuated, analyzed = train.inserted(bench.attenuator), train.inserted(bench.analyzer)
        if attenuated is None or analyzed is None:  # a mount blocks the beam
            return np.zeros_like(band.direct)
        stokes = mueller.UNPOLARIZED
        if "polarizer" in bench.instruments:  # its angle turns against the light's travel
            stokes = mueller.linear(-train.position("polarizer"))
        collected = self._collect(source, detector, train.blur(), time_s)
        light = self._at_aperture(collected, stokes, band, detector, analyzed)
        if self.hand_polarizer_deg is not None:
            light = mueller.polarizer(self.hand_polarizer_deg) @ light
        if analyzed:
            plate = mueller.retarder(train.position("retarder"), errors.retardance_deg)
            light = _VERTICAL_POLARIZER @ plate @ light
        signal: Floats = (light[0] + p2 * light[1]) * 10**-self.density
        return signal * errors.attenuator_transmission if attenuated else signal

    def aperture_c(self, source: str) -> float:
        """Return what a thermometer on the precision aperture reads, as that source heats it."""
        bench = self._bench
        room_c, lamp = sum(bench.environment.room_range_c) / 2, bench.sources[source].lamp
        if (heating := bench.optics.aperture_heating_k) is None:
            return _REFERENCE_C
        share = relative_current(self._hardware, lamp) ** 2
        if lamp and lamp.thermometer_input:
            share *= spectra.source_settings(bench, source).heating_rel
        return room_c + share * (_REFERENCE_C + heating.value - room_c)

    def _at_aperture(
        self,
        collected: CollectedLight,
        stokes: Floats,
        band: Passband,
        detector: str,
        analyzed: bool,
    ) -> Floats:
        """Return the Stokes vectors (4, channels) of all the light that enters the aperture."""
        errors = self._errors
        light = np.zeros((4, len(band.direct)))
        if collected.scattered:
            light += _stokes_sum(collected.scattered, stokes, band)
        if collected.regular:
            regular = _stokes_sum(collected.regular, stokes, band)
            light += regular * errors.specular_uniformity(detector)
        if collected.scattered or collected.regular:
            light *= self._sample_light_factor(collected, band, detector, analyzed)
        if collected.direct:
            share = collected.direct * (1 + errors.optics("stray_incident_rel"))
            light += (share * stokes)[:, None] * band.direct
        if not self._hardware.ideal:
            signature = self._signature_sr(detector, band) * self.collector.per_brdf_sr
            light[0] += band.direct * signature
        return light

    def _area_mm2(self, source: str) -> float:
        """Return the aperture's true area, at its true temperature."""
        optics, errors = self._bench.optics, self._errors
        heating_k = self.aperture_c(source) - _REFERENCE_C
        if optics.aperture_heating_k:
            heating_k += errors.optics("aperture_heating_k") - optics.aperture_heating_k.value
        growth = 1 + optics.aperture_expansion_per_k * heating_k
        return errors.optics("aperture_area_mm2") * growth**2

    def _sample_light_factor(
        self, collected: CollectedLight, band: Passband, detector: str, analyzed: bool
    ) -> Floats | float:
        """Return the product of the errors that act only on light from the sample or standard."""
        factor = 1 + self._errors.optics("stray_reflected_rel")
        if not analyzed:
            factor *= self._errors.polarization_residual(detector)
        if self._hardware.mounted != "sample":
            return factor
        if not self._bench.components:
            return factor * collected.uniformity
        place = [x for mover in self._movers for x in mover.target] + [band.indicated_nm[0]]
        point = str([round(100 * x) for x in place])
        return factor * collected.uniformity / self._errors.components(band.indicated_nm, point)

    def _signature_sr(self, detector: str, band: Passband) -> Floats | float:
        """Return the instrument's signature: its stray light, as an equivalent BRDF in 1/sr."""
        if (curve := self._bench.detectors[detector].signature_sr) is None:
            return self._bench.simulation.signature_sr
        return np.asarray(np.interp(band.indicated_nm, curve.wavelength_nm, curve.value))

    def _collect(self, source: str, detector: str, blur: float, time_s: float) -> CollectedLight:
        hardware = self._hardware
        optics = self._area_mm2(source), self._errors.efficiency(detector), blur
        positions = [(mover.moves, mover.at(time_s)) for mover in self._movers]
        pose = hardware.mounted, hardware.by_edge, optics, positions
        if pose != self._pose:
            mounted = self._mounts.get(hardware.mounted)
            self._pose, self._collected = pose, self.collector.collect(mounted, time_s, *optics)
        return self._collected

    def _passband(self, train: OpticalTrain, source: str, detector: str) -> tuple[Passband, Floats]:
        """Return the present passband, and the detector's P2 in each of its channels."""
        hardware = self._hardware
        settings = hardware.bandwidth_nm, hardware.grating, hardware.filter
        tuning = Tuning(source, detector, self.line_nm, train.wavelength_nm, *settings)
        if (cached := self._passbands.get(tuning)) is None:
            if source not in self._sources:
                self._sources[source] = spectra.source_spectrum(self._bench, source)
            if len(self._passbands) > _MAX_CACHED_PASSBANDS:
                self._passbands.clear()
            error_nm = self._errors.optics("wavelength_error_nm")
            model = detector_model(hardware, self._errors, detector)
            band = model.passband(tuning, self._sources[source], error_nm)
            cached = self._passbands[tuning] = band, self._errors.p2(detector, band.indicated_nm)
        return cached


def _stokes_sum(terms: list[MuellerTerm], stokes: Floats, band: Passband) -> Floats:
    """The Stokes vectors (4, channels) that leave the sample."""
    parts = [
        (matrices @ stokes).reshape(-1, 4).T @ band.integrate(shapes) for matrices, shapes in terms
    ]
    return np.asarray(sum(parts[1:], parts[0]))
