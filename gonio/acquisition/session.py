"""A bench taken for use: real, served or simulated in process. Only link and clock differ."""

import hashlib
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from filelock import FileLock, Timeout

from gonio.acquisition.checking import CheckedScan
from gonio.acquisition.lamp_hours import LampHours
from gonio.acquisition.simulating import Simulation, simulated_bench, simulated_operator
from gonio.acquisition.terminal import Terminal
from gonio.config.bench import Bench
from gonio.devices.links.scheduler import Scheduler
from gonio.devices.links.served import ServedClock
from gonio.devices.operator import Operator
from gonio.devices.rig import Rig
from gonio.errors import GonioError, RefusedError
from gonio.planning.motion import MotionPlanner
from gonio.simulators.bench import SimulatedBench
from gonio.simulators.contact import ContactWatch


class Session:
    """Holds the bench's lock until it is closed. It connects to no instrument by itself."""

    def __init__(
        self,
        bench: Bench,
        motions: Mapping[str, MotionPlanner],
        *,
        simulated: SimulatedBench | None = None,
        operator: Operator | None = None,
        labels: Mapping[str, str] | None = None,
        bandwidth_nm: float | None = None,
    ) -> None:
        self.simulated = simulated
        self.keep_lamps = False
        self.warnings: list[str] = []
        self._hours: LampHours | None = None
        with ExitStack() as held:
            if simulated:
                scheduler = Scheduler(simulated.hardware.clock, simulated.hub.wiring)
                operator = simulated_operator(simulated.operate, scheduler.clock, operator)
            else:
                _lock(bench, held)
                scheduler = Scheduler()
                if bench.clock:
                    clock = _served_clock(bench.clock, held)
                    scheduler = Scheduler(clock, clock.wiring)
                    operator = simulated_operator(
                        lambda task: clock.request(operate=task), clock, operator
                    )
            self.clock = scheduler.clock
            self.rig = Rig(
                bench, scheduler, motions,
                operator=operator or Terminal(), labels=labels, bandwidth_nm=bandwidth_nm,
            )  # fmt: skip
            if not (simulated or bench.simulated):
                self._hours = LampHours(bench)
                self.warnings += self._hours.warnings()
            held.callback(self.save_lamp_hours)
            if simulated:
                held.callback(
                    self._note_contacts, ContactWatch(simulated.hardware, motions["sample"].sample)
                )
            held.callback(lambda: self.rig.close(self.keep_lamps))
            self._held = held.pop_all()

    @classmethod
    def for_scan(
        cls, checked: CheckedScan, simulation: Simulation | None, operator: Operator | None = None
    ) -> Self:
        scan = checked.scan
        labels = {"sample": f"the sample {scan.sample.name!r}"}
        if scan.reference:
            labels["reference"] = scan.reference.name
        return cls(
            checked.bench,
            checked.motions,
            simulated=simulated_bench(checked, simulation) if simulation else None,
            operator=operator,
            labels=labels,
            bandwidth_nm=scan.scan.bandwidth_nm,
        )

    def save_lamp_hours(self) -> None:
        if self._hours:
            self._hours.add(self.rig.source.lamps)

    def _note_contacts(self, watch: ContactWatch) -> None:
        for contact in watch.finish():
            self.rig.note(f"the simulator saw a crash: {contact}")

    def close(self) -> None:
        self._held.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _served_clock(address: str, held: ExitStack) -> ServedClock:
    try:
        clock = ServedClock(address)
    except GonioError as error:
        raise RefusedError(str(error)) from None
    held.callback(clock.close)
    return clock


def require_addresses(bench: Bench) -> None:
    for name, instrument in bench.instruments.items():
        if instrument.address is None and ":" not in instrument.driver:
            if bench.files.name.startswith("preset "):
                raise RefusedError(
                    f"{bench.files.name} holds no addresses. Add --simulate, or write a bench "
                    f"file for your instrument with `gonio init DIR --bench {bench.name}`"
                )
            cause = "needs its `address` to run on hardware; or add --simulate"
            raise bench.files.refuse(("instruments", name), cause)


def _lock(bench: Bench, held: ExitStack) -> None:
    """By address, since two bench files can describe the same instruments."""
    require_addresses(bench)
    addresses = {each.address or f"{bench.name}/{name}" for name, each in bench.instruments.items()}
    for address in sorted({address.strip().lower() for address in addresses}):
        key = hashlib.sha256(address.encode()).hexdigest()[:16]
        path = Path(tempfile.gettempdir()) / f"gonio-{key}.lock"
        try:
            held.enter_context(FileLock(path, timeout=0, mode=0o666, thread_local=False))
        except (Timeout, PermissionError):
            raise RefusedError(
                f"the bench {bench.name!r} is in use: another program is driving {address}"
            ) from None
