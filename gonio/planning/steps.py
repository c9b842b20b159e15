"""What the bench is asked for at one step of a plan."""

import math
from typing import NamedTuple

from gonio.config.lightpaths import LightPath
from gonio.planning.motion import Pose

NOWHERE = (math.nan,) * 4


class AcquisitionStep(NamedTuple):
    """One block of light readings, with the whole state of the bench that it needs."""

    role: str  # "incident", "reflected" or "reference"
    pose: Pose
    path: LightPath
    wavelength_nm: float  # NaN for a whole spectrum
    readings: int
    polarization: str = ""
    setting_deg: float = math.nan  # of the polarizer, or with `analyzed` of the retarder
    analyzed: bool = False
    asked_deg: tuple[float, ...] = NOWHERE
    point: int = -1
    # With a target, `readings` is the least number and reading goes on up to `max_readings`.
    target_u_rel: float | None = None
    max_readings: int = 0
    channels: tuple[int, ...] = ()  # of an array: those that the scan wants
    held: tuple[float, float] | None = None  # gain and range, instead of choosing them
    may_be_dark: bool = False  # no light on detector or monitor is no fault

    @property
    def mount(self) -> str:
        return "reference" if self.role == "reference" else "sample"


class Bracket(NamedTuple):
    """The incident signal, or the standard's, is read before and after the sample's."""

    incident: list[AcquisitionStep]
    reflected: list[AcquisitionStep]

    @property
    def takes(self) -> list[AcquisitionStep]:
        # Back the same way: nothing has to move between the sweeps' ends.
        return [*self.incident, *self.reflected, *reversed(self.incident)]
