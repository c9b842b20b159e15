"""The bench file's `[simulation]` section: how bright, noisy and steady its simulator is."""

from typing import Annotated, Literal, TypeAlias

from pydantic import Field

from gonio.config.fields import NonNegative, Positive, Section

SourceKind: TypeAlias = Literal["halogen", "xenon", "supercontinuum", "led"]
SensorKind: TypeAlias = Literal["silicon", "ingaas", "photomultiplier"]
SmallFraction: TypeAlias = Annotated[NonNegative, Field(le=0.05)]


class SimulatedSource(Section):
    """A `[simulation.sources.NAME]` section: the spectrum and stability of a simulated source.

    Without a `kind`, the source has its stated `spectrum`. Failing that, its name is taken for its
    kind, and failing that it is a xenon lamp.
    """

    kind: SourceKind | None = None
    power_rel: Positive = 1.0  # at the peak of its spectrum
    flicker_rel: SmallFraction = 1e-4
    drift_rel_per_h: SmallFraction = 3e-4  # the steepest drift
    walk_rel_per_root_h: SmallFraction = 1e-4  # a random walk
    heating_rel: NonNegative = 1.0  # of the stated aperture heating, where a thermometer sees it


class SimulatedDetector(Section):
    """A `[simulation.detectors.NAME]` section: the response and noise of a simulated detector.

    Without a `kind`, its name is taken for its kind. Failing that, it has the kind that suits its
    range of wavelengths.
    """

    kind: SensorKind | None = None
    dark_a: NonNegative = 2e-12
    noise_a_per_root_hz: NonNegative | None = None  # in the dark; by default that of its kind


class SimulationSection(Section):
    """The bench file's `[simulation]` section, which only the simulator reads."""

    # The direct beam's photocurrent, if source, grating and detector were all at their peaks.
    incident_a: Positive = 5e-5
    # What an array sees at the source's peak: of the direct beam, through the attenuator if it
    # uses one, or on a relative bench of a white sample. In W/(sr m² nm).
    array_radiance: Positive = 0.02
    array_noise_rel: SmallFraction = 3e-4  # of one reading at that radiance
    signature_sr: NonNegative = 3e-7  # for a detector that states none
    sources: dict[str, SimulatedSource] = Field(default_factory=dict)
    detectors: dict[str, SimulatedDetector] = Field(default_factory=dict)
