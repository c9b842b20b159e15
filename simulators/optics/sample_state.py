"""How the sample itself differs from its true value: by temperature, speckle and translucency."""

from functools import cached_property

from gonio.simulators.hardware import Hardware
from gonio.simulators.kinematics import Floats
from gonio.simulators.optics.alignment import MountedSample
from gonio.simulators.optics.hidden import HiddenErrors

_U_FROM_ROOM_K = 0.2


class SampleState:
    """The hidden errors of the sample. The standard and the mirror have none of them."""

    def __init__(self, hardware: Hardware, errors: HiddenErrors, mounted: MountedSample) -> None:
        self._hardware, self._errors = hardware, errors
        self._sample, self._surface = mounted.sample, mounted.surface

    @cached_property
    def temperature_c(self) -> float:
        """Its true temperature."""
        errors = self._errors
        if (stated := self._sample.temperature_c) is None:
            return errors.room_c + errors.error("sample_c", _U_FROM_ROOM_K)
        return errors.true_value("temperature_c", stated)

    @cached_property
    def shift_nm(self) -> float:
        """How far that temperature has moved its spectrum to longer wavelengths."""
        stated, own = self._sample.thermochromism_nm_per_k, self._surface.thermochromism_nm_per_k
        nm_per_k = self._errors.true_value("thermochromism_nm_per_k", stated, own)
        if not nm_per_k:  # spares the draws of the temperature
            return 0.0
        return nm_per_k * (self.temperature_c - self._hardware.bench.environment.nominal_c)

    @cached_property
    def translucency(self) -> float:
        """The factor on its light, from what travels sideways below its face."""
        return 1 + self._errors.error("translucency", self._sample.u_translucency_rel)

    @property
    def speckles(self) -> bool:
        """Whether its light has speckle."""
        return bool(self._sample.u_speckle_rel) and not self._hardware.ideal

    def speckle(self, channels: int, point: str) -> Floats:
        """Return the factor on each channel's light, at the pose and wavelength named `point`."""
        random = self._hardware.hidden(f"speckle.{point}{self._errors.run_suffix}")
        return random.normal(1.0, self._sample.u_speckle_rel or 0.0, channels)
