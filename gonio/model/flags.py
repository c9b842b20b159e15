"""What a result can warn of, and the effects that a budget should account for."""

import enum


class Flag(enum.IntFlag):
    """Written in results as lower-case words with hyphens."""

    REFUSED = enum.auto()  # the bench cannot measure this point
    NOT_MEASURED = enum.auto()
    PROVISIONAL = enum.auto()
    SINGLE_READING = enum.auto()  # its noise is unknown and not in u
    ZERO_SPREAD = enum.auto()  # all readings were equal, so the noise is not in u
    CORRELATED = enum.auto()  # u allows for it
    NEGATIVE = enum.auto()
    WEAK = enum.auto()  # hardly above the dark: a black sample, or no light at that moment
    NO_DARK = enum.auto()
    ONE_SIDED = enum.auto()  # the incident signal was read only before, or only after
    DRIFTED = enum.auto()
    NO_INCIDENT_LIGHT = enum.auto()
    ABOVE_TARGET = enum.auto()
    BELOW_SIGNATURE = enum.auto()
    DOP_NEAR_ZERO = enum.auto()  # noise biases the degree of polarization high
    FIRST_ORDER_FAILS = enum.auto()  # Monte Carlo gives another interval

    @classmethod
    def of(cls, words: str) -> "Flag":
        return cls(sum(cls[word.upper().replace("-", "_")] for word in words.split()))

    @property
    def words(self) -> str:
        return " ".join((flag.name or "").lower().replace("_", "-") for flag in self)


# Every row of Table 5 of Basic et al. 2023 and of Table 3 of Strothkämper et al. 2017 is here.
EFFECTS = {
    "noise": "Signal noise",
    "drift": "Drift of the source or the monitor",
    "non-linearity": "Non-linearity and range ratios",
    "gain-ratio": "Gain ratio",
    "solid-angle": "Solid angle",
    "view-factor": "Finite aperture and spot",
    "aperture-averaging": "Averaging of the BRDF over the apertures",
    "centring": "Centring and uniformity of the irradiation",
    "detector-uniformity": "Detector uniformity",
    "alignment": "Alignment of the instrument",
    "angle-repeatability": "Repeatability of the angles",
    "sample-alignment": "Alignment of the sample",
    "slopes": "Slope of the BRDF against angle",
    "wavelength": "Wavelength",
    "bandwidth": "Bandwidth",
    "stray-light": "Stray light",
    "polarization": "Polarization",
    "fluorescence": "Fluorescence",
    "attenuator": "Attenuator",
    "sample-uniformity": "Uniformity of the sample",
    "reproducibility": "Reproducibility",
    "reference": "Reference standard",
}
