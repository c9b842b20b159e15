"""A whole simulated bench: its instruments, the light between them, an operator and the truth."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike

from gonio.clock import VirtualClock
from gonio.config.bench import Bench
from gonio.config.sample import Sample
from gonio.errors import RefusedError, suggest
from gonio.simulators.faults import Fault
from gonio.simulators.hardware import Hardware
from gonio.simulators.hub import Hub
from gonio.simulators.kinematics import STAGES, Floats
from gonio.simulators.optics import Surface, built_in
from gonio.simulators.optics.alignment import MountedSample
from gonio.simulators.optics.hidden import HiddenErrors
from gonio.simulators.optics.light import BenchLight
from gonio.simulators.optics.path import OpticalPath
from gonio.simulators.quantities import QUANTITIES, main_quantity, mueller_matrices

_S1 = {"unpolarized": 0.0, "s": 1.0, "p": -1.0}
_REQUESTS = ("mount", "axes", "line_nm", "polarizer_deg", "density")


class SimulatedBench:
    """The standard has the sample's size and no wedge. The mirror is shaped as the sample."""

    def __init__(
        self,
        bench: Bench,
        sample: Sample,
        surface: Surface,
        *,
        standard: Surface | None = None,
        standard_thickness_mm: float | None = None,
        quantity: str = "brdf",
        by_edge: bool = False,
        seed: int = 0,
        ideal: bool = False,
        clock: VirtualClock | None = None,
        faults: Sequence[Fault] = (),
        mounting: int = 0,
        repetition: int = 0,
    ) -> None:
        self.surface = surface
        self.hardware = hardware = Hardware(bench, clock or VirtualClock(), seed, ideal)
        hardware.by_edge = by_edge or QUANTITIES[quantity].by_edge
        hardware.faults = list(faults)
        self.errors = HiddenErrors(hardware, sample, mounting, repetition)
        self._check_bench()
        self._mounts = {
            "sample": MountedSample(sample, surface, "sample"),
            "mirror": MountedSample(sample, built_in("mirror"), "sample"),
        }
        if standard is not None:
            shape: dict[str, object] = {"wedge_deg": (0.0, 0.0)}
            if standard_thickness_mm is not None:
                shape["thickness_mm"] = standard_thickness_mm
            self._mounts["reference"] = MountedSample(
                sample.model_copy(update=shape), standard, "standard"
            )
        self._path = OpticalPath(hardware, self.errors, self._mounts)
        self.light = hardware.light = BenchLight(hardware, self.errors, self._path)
        self.hub = Hub(hardware)

    @cached_property
    def hidden(self) -> dict[str, float]:
        """The true values by name. `errors` gives those that depend on a setting."""
        return self.errors.named()

    def operate(self, request: Mapping[str, Any]) -> None:
        """Do at once what a plan asks the operator to do."""
        self._check(request)
        hardware, path = self.hardware, self._path
        with self.hub.lock:
            for axis, position in request.get("axes", {}).items():
                if hardware.movers[axis].target != (position,):
                    hardware.move(axis, [float(position)], 0.0, 0.0)
            hardware.mounted = request.get("mount", hardware.mounted)
            path.line_nm = request.get("line_nm", path.line_nm)
            path.hand_polarizer_deg = request.get("polarizer_deg", path.hand_polarizer_deg)
            path.density = request.get("density", path.density) or 0.0
            hardware.changed()

    def truth(
        self,
        angles_deg: ArrayLike,
        wavelength_nm: ArrayLike,
        polarization: str = "unpolarized",
        quantity: str = "brdf",
        band_averaged: bool = False,
    ) -> Floats:
        """The face's mean at exactly that geometry, without fluorescence."""
        _known("polarization", polarization, list(_S1))
        _known("quantity", quantity, list(QUANTITIES))
        bandwidth_nm = self.hardware.bandwidth_nm if band_averaged else None
        matrices = mueller_matrices(
            self.surface, angles_deg, wavelength_nm, QUANTITIES[quantity], bandwidth_nm
        )
        values: Floats = matrices[:, 0, 0] + _S1[polarization] * matrices[:, 0, 1]
        return values

    def true_stokes(self, angles_deg: ArrayLike, wavelength_nm: ArrayLike) -> Floats:
        """S1 to S3 over S0 under unpolarized light, in the sample's s/p frame, shape (N, 3)."""
        quantity = main_quantity(self.surface)
        stokes = mueller_matrices(self.surface, angles_deg, wavelength_nm, quantity)[:, :, 0]
        normalized: Floats = stokes[:, 1:] / stokes[:, :1].clip(1e-300)
        return normalized

    def true_drift(self, source: str, detector: str, times_s: Floats) -> tuple[Floats, Floats]:
        """The slow relative changes of a source, and of a detector against its monitor."""
        return self.light.slow_changes(source, detector, times_s)

    def _check_bench(self) -> None:
        bench = self.hardware.bench
        for key in ("sources", "detectors"):
            known = getattr(bench, key)
            for name in getattr(bench.simulation, key):
                if name not in known:
                    cause = f"{name!r} is not defined; {suggest(name, known)}"
                    raise bench.files.refuse(("simulation", key, name), cause)
        for key in ("distance_mm", "aperture_area_mm2"):
            if self.errors.optics(key) <= 0:
                cause = "is too uncertain to simulate: the value drawn for it is not above 0"
                raise bench.files.refuse(("optics", key), cause)

    def _check(self, request: Mapping[str, Any]) -> None:
        for key in request:
            _known("the operator's task", key, _REQUESTS)
        _known("what to mount", request.get("mount", "nothing"), [*self._mounts, "nothing"])
        axes = request.get("axes", {})
        if not isinstance(axes, Mapping) or (
            axes and self.hardware.bench.goniometer.kind != "manual"
        ):
            raise RefusedError("simulated bench: only a manual goniometer's axes are set by hand")
        for axis in axes:
            _known("axis", axis, STAGES)
        settings = {key: request[key] for key in _REQUESTS[2:] if request.get(key) is not None}
        for key, value in {**axes, **settings}.items():
            if not (isinstance(value, int | float) and math.isfinite(value)):
                raise RefusedError(f"simulated bench: {key} must be a number, not {value!r}")


def _known(what: str, name: str, known: Sequence[str]) -> None:
    if name not in known:
        raise RefusedError(f"simulated bench: {what} is {name!r}; {suggest(str(name), known)}")
