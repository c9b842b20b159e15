"""What only the simulator is told: how bright, how noisy and how steady the bench is."""

from typing import Annotated, Literal, TypeAlias

from pydantic import Field

from gonio.config.fields import NonNegative, Positive, Section

SourceKind: TypeAlias = Literal["halogen", "xenon", "supercontinuum", "led"]
DetectorKind: TypeAlias = Literal["silicon", "ingaas", "photomultiplier"]
Small: TypeAlias = Annotated[NonNegative, Field(le=0.05)]


class SimulatedSource(Section):
    """Without a kind: the source's stated spectrum, else the kind that is its name, else xenon."""

    kind: SourceKind | None = None
    power_rel: Positive = 1.0  # at the peak of its spectrum
    flicker_rel: Small = 1e-4
    drift_rel_per_h: Small = 3e-4  # the steepest
    walk_rel_per_root_h: Small = 1e-4
    heating_rel: NonNegative = 1.0  # of the stated aperture heating, where a thermometer sees it


class SimulatedDetector(Section):
    """Without a kind: the kind that is its name, else the one that suits its range."""

    kind: DetectorKind | None = None
    dark_a: NonNegative = 2e-12
    noise_a_per_root_hz: NonNegative | None = None  # in the dark; by default that of its kind


class Simulation(Section):
    # The direct beam's photocurrent, if source, grating and detector were all at their peaks.
    incident_a: Positive = 5e-5
    # What an array sees at the source's peak: of the direct beam, through the attenuator if it
    # uses one, or on a relative bench of a white sample. In W/(sr m² nm).
    array_radiance: Positive = 0.02
    array_noise_rel: Small = 3e-4  # of one reading at that radiance
    signature_sr: NonNegative = 3e-7  # for a detector that states none
    sources: dict[str, SimulatedSource] = Field(default_factory=dict)
    detectors: dict[str, SimulatedDetector] = Field(default_factory=dict)
