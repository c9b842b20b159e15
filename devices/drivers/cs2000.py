"""Konica Minolta CS-2000 spectroradiometer: W/(sr m² nm) from 380 to 780 nm, at 1 nm."""

import contextlib
import math
import struct
from typing import Annotated, Literal

from pydantic import Field

from gonio.config.fields import Number, Positive, Section
from gonio.devices.drivers.kinds import Meter, Samples
from gonio.devices.drivers.readback import confirm, identified
from gonio.devices.faults import FaultError, PassingFaultError
from gonio.devices.links.link import SerialSettings
from gonio.devices.links.tasks import Task

_BLOCK_SIZES = (100, 100, 100, 101)
_TOO_BRIGHT = "10"
_TEMPERATURE = "its temperature is abnormal. Let it reach room temperature"
_PASSING = {
    "02": "it is still measuring. Wait for it to finish",
    "20": "it has no data. Check its power",
    "71": "it cannot synchronize. Check options.sync_hz",
}
_LASTING = {
    "00": "it does not know the command. Check that it is in remote mode",
    "17": "a parameter is wrong. Check its options in the bench file",
    "51": _TEMPERATURE,
    "52": _TEMPERATURE,
    "81": "its shutter has failed. Restart it",
    "82": "its ND filter has failed. Restart it",
    "83": "its measuring angle is not set. Turn the selector to a stop",
}


class _TooBrightError(FaultError):
    pass


class CS2000(Meter):
    class Options(Section):
        speed: Literal["normal", "fast"] = "normal"
        nd_filter: Literal["off", "on", "auto"] = "auto"
        sync_hz: Annotated[Number, Field(ge=20, le=200)] | None = None  # for a flickering source
        premeasurement_s: Positive = 10.0  # the longest that it may take to choose an exposure

    SERIAL = SerialSettings(baud=115_200, rtscts=True)
    WRITE_END = READ_END = b"\n"
    IF_SILENT = (
        "Its USB port is a serial port at 115200 baud with RTS/CTS. Close the maker's program, "
        "which keeps the port, and let a measurement in progress end."
    )
    _ends_s: float | None = None  # while a measurement's second reply is owed

    def connect(self) -> Task[None]:
        self._ends_s = None
        yield from super().connect()

    def reconnect(self) -> Task[None]:
        if self._ends_s is not None:
            yield self._ends_s - self.clock.now_s()
        yield from super().reconnect()

    def disconnect(self) -> None:
        if self._ends_s is None and not self.link.failure:
            with contextlib.suppress(FaultError):
                self._exchange("RMTS,0")  # gives the keys back to the operator
        super().disconnect()

    def identify(self) -> Task[str]:
        yield from self._idle()
        self._exchange("RMTS,1")
        fields = self._exchange("IDDR", r",[ -~]+,\d+, *\w+")
        return identified(self, ",".join(field.strip() for field in fields), "CS-2000")

    def inspect(self) -> Task[list[str]]:
        yield from self._idle()
        return [
            f"has another {what} stored than the bench file asks for; a run will overwrite it"
            for what, (stem, wanted) in self._settings().items()
            if self._stored(stem) != wanted
        ]

    def prepare(self) -> Task[None]:
        yield from self._idle()
        for what, (stem, wanted) in self._settings().items():
            # These go to flash memory, which stands only so many writes.
            if self._stored(stem) != wanted:
                self._exchange(f"{stem}S,{','.join(map(str, wanted))}")
                for value, found in zip(wanted, self._stored(stem), strict=False):
                    confirm(self, f"the {what}", value, found)

    def sample(self, count: int, reading_s: float) -> Task[Samples]:
        """It chooses its own exposure, which may outlast `reading_s`. Too bright gives NaN."""
        yield from self._idle()
        start_s, spectra, times_s, overloaded = self.clock.now_s(), [], [], False
        for number in range(count):
            yield start_s + number * reading_s - self.clock.now_s()
            try:
                times_s.append((yield from self._measure()))
                spectra.append(self._spectrum())
            except _TooBrightError:
                times_s[number:] = [self.clock.now_s()]
                spectra.append([math.nan] * sum(_BLOCK_SIZES))
                overloaded = True
        return Samples(spectra, times_s, overloaded)

    def _settings(self) -> dict[str, tuple[str, list[int]]]:
        options = self.options
        speed = [int(options.speed == "fast"), ("off", "on", "auto").index(options.nd_filter)]
        sync = [1, round(100 * options.sync_hz)] if options.sync_hz else [0]
        return {"speed mode": ("SPM", speed), "synchronization": ("SCM", sync)}

    def _stored(self, stem: str) -> list[int]:
        return [int(field) for field in self._exchange(f"{stem}R", r"(?:, *\d+){1,3}")]

    def _measure(self) -> Task[float]:
        """Returns the middle of the exposure."""
        (seconds,) = self._exchange("MEAS,1", r", *\d{1,3}", self.options.premeasurement_s)
        start_s = self.clock.now_s()
        self._ends_s = start_s + int(seconds)
        yield from self._finish()
        return (start_s + self.clock.now_s()) / 2

    def _finish(self) -> Task[None]:
        if self._ends_s is not None:
            yield self._ends_s - self.clock.now_s()
            self._ends_s = None
            self._reply("MEAS,1")

    def _idle(self) -> Task[None]:
        """Take the reply that an abandoned measurement still owes."""
        with contextlib.suppress(_TooBrightError):
            yield from self._finish()

    def _spectrum(self) -> list[float]:
        values: list[float] = []
        for block, size in enumerate(_BLOCK_SIZES, 1):
            words = self._exchange(f"MEDR,1,1,{block}", f"(?:,[0-9A-Fa-f]{{8}}){{{size}}}")
            values += struct.unpack(f">{size}f", bytes.fromhex("".join(words)))
        if not math.isfinite(sum(values)):
            self.link.fail("sent a spectrum with values that are not numbers")
        return values

    def _exchange(self, command: str, fields: str = "", extra_s: float = 0.0) -> list[str]:
        with self.link.lock:
            self.send(command)
            return self._reply(command, fields, extra_s)

    def _reply(self, command: str, fields: str = "", extra_s: float = 0.0) -> list[str]:
        pattern = rf"OK00({fields})|ER(\d\d)"
        values, code = self.receive(pattern, command, self.entry.timeout_s + extra_s).groups()
        if code is None:
            return values.split(",")[1:]
        start = f"{self.name}: answered {command!r} with ER{code}: "
        if code == _TOO_BRIGHT:
            raise _TooBrightError(start + "the light is too bright. Attenuate it")
        if code in _PASSING:
            raise PassingFaultError(start + _PASSING[code])
        raise FaultError(start + _LASTING.get(code, "it has an internal fault. Restart it"))
