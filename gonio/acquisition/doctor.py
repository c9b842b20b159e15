"""Asking each instrument what it is and how it is set. Nothing is set, and nothing moves."""

import datetime
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gonio.acquisition.session import Session
from gonio.acquisition.simulating import Simulation, parse_faults
from gonio.config.bench import Bench, require_real_records
from gonio.config.sample import Sample
from gonio.devices.drivers.instrument import Instrument
from gonio.devices.faults import InterlockError, LinkError
from gonio.devices.links.scheduler import Scheduler
from gonio.errors import GonioError, RefusedError
from gonio.planning.checks import calibration_warnings
from gonio.planning.motion import MotionPlanner
from gonio.simulators.bench import SimulatedBench
from gonio.simulators.optics import built_in

_PARTLY = (
    "Something answers, but not as this model does. Usual causes: another instrument at this "
    "address, a wrong baud rate or parity, or a wrong terminator."
)
# By a part of the link's own account of its failure.
_CAUSES = {
    "cannot connect": "Usual causes: a wrong address, no power or cable, or another program that "
    "holds the port.",
    "connection was lost": "Usual causes: another program has taken the connection, or the "
    "instrument serves one client and has one already.",
    " arrived)": _PARTLY,
    "no complete reply": "Usual causes: a wrong baud rate or terminator, a straight cable for a "
    "crossed one, or an instrument that listens on another interface.",
}
_END_NAMES = {13: "CR", 10: "LF"}


class Finding(NamedTuple):
    subject: str  # an instrument, "room", "lamps" or "calibrations"
    found: str = ""  # such as an instrument's identity
    problems: Sequence[str] = ()
    advice: Sequence[str] = ()


def idle_session(bench: Bench, simulation: Simulation | None = None) -> Session:
    """For work that moves nothing, and so needs no scan."""
    sample = Sample(name="none", size_mm=bench.limits.sample_size_mm[1:], thickness_mm=0)
    simulated = None
    if simulation:
        faults = parse_faults(bench, simulation.faults)
        simulated = SimulatedBench(bench, sample, built_in("lambertian"), faults=faults)
    return Session(bench, {"sample": MotionPlanner(bench, sample)}, simulated=simulated)


def examine(session: Session, today: datetime.date) -> Iterator[Finding]:
    rig, bench = session.rig, session.rig.bench
    scheduler, drivers = rig.supervisor.scheduler, rig.supervisor.drivers
    for instrument in drivers.values():
        yield _examine_instrument(instrument, scheduler)
    thermometer = drivers.get("thermometer")
    if bench.environment.room_input and thermometer and not thermometer.link.failure:
        try:
            scheduler.run(rig.interlocks.check())
            yield Finding("room", f"{rig.interlocks.room.last:.1f} °C")
        except InterlockError as fault:
            yield Finding("room", problems=[str(fault)])
        except GonioError as fault:
            yield Finding("room", problems=[f"cannot be read: {fault}"])
    if session.warnings:
        yield Finding("lamps", problems=session.warnings)
    if bench.records:
        problems = list(calibration_warnings(bench, None, today))
        if not (session.simulated or bench.simulated):
            try:
                require_real_records(bench)
            except RefusedError as refusal:
                problems.append(str(refusal))
        first = min(record.valid_until for record in bench.records)
        yield Finding("calibrations", "" if problems else f"valid until {first}", problems)


def _examine_instrument(instrument: Instrument, scheduler: Scheduler) -> Finding:
    name, run = instrument.name, scheduler.run
    try:
        run(instrument.connect())
        return Finding(name, instrument.identity, run(instrument.inspect()))
    except LinkError:
        # Links open in turn, so the first that has failed is the cause.
        link = next((each for each in instrument.links if each.failure), instrument.link)
        failure = link.failure or "does not answer"
        problem = failure if link is instrument.link else f"{link.name}: {failure}"
        return Finding(name, instrument.identity, [problem], _advice(instrument, failure))
    except Exception as error:  # a lab's own driver may raise anything
        problem = str(error) if isinstance(error, GonioError) else repr(error)
        return Finding(name, instrument.identity, [problem.removeprefix(f"{name}: ")])


def _advice(instrument: Instrument, failure: str) -> list[str]:
    causes = next((text for sign, text in _CAUSES.items() if sign in failure), _PARTLY)
    address, serial = instrument.entry.address or "the simulator", instrument.SERIAL
    tried = f"Tried {address}"
    if len(instrument.links) > 1:  # a binary stream, which has neither baud rate nor terminator
        return [f"{tried}, and a second socket. Both must connect.", instrument.IF_SILENT]
    if address.upper().startswith("ASRL") or not ("::" in address or "://" in address):
        framing = f"{serial.data_bits}{serial.parity}{serial.stop_bits}"
        tried += f" at {instrument.entry.baud or serial.baud} baud, {framing}"
        tried += ", with RTS/CTS" * serial.rtscts
    sent, awaited = (
        " ".join(_END_NAMES.get(byte, repr(chr(byte))) for byte in end) or "none"
        for end in (instrument.WRITE_END, instrument.READ_END)
    )
    tried += f". Terminators: {sent} after a command, {awaited} after a reply."
    return [text for text in (tried, causes, instrument.IF_SILENT) if text]
