"""Every device of every preset, against Bluesky's protocols and our own conventions."""

import json
import math
import shutil
import subprocess
import sys
from pathlib import Path

import event_model
import numpy as np
import ophyd
import pytest
from bluesky import plan_stubs as bps
from bluesky import plans as bp
from bluesky import protocols

import gonio
import gonio.devices
from gonio.config.presets import load_bench, preset_names
from gonio.devices.drivers.instrument import Instrument
from gonio.simulators.faults import Fault

from helpers.connected import Documents, connect
from helpers.operating import own_engine
from helpers.own_code import forgetting_imports
from helpers.running import write_toml

LAB = Path(__file__).parents[1] / "released" / "lab"

UNITS = {"deg", "mm", "nm", "deg/s", "mm/s", "s", "h", "Hz", "A", "V", "V/A", "degC", "dB/octave"}
UNITS |= {"W/(sr m² nm)"}
WITHOUT_UNIT = ("_speed", "_power_line_cycles")
PROTOCOLS = "Readable Triggerable Configurable Stageable Stoppable Pausable HasHints HasParent"


def all_devices(b):
    """Those of the connection, and all that they are made of."""
    named = [getattr(b, name) for name in ("goniometer", "wavelength", "detector")]
    for device in (*named, *b.instruments.values(), *b.lamps.values()):
        yield device
        yield from (part for _, part in device.walk_subdevices())


@pytest.mark.parametrize("bench", preset_names())
def test_every_device_keeps_the_protocols_and_has_units(bench):
    engine, documents = own_engine(), Documents()
    with connect(bench) as b:
        b.goniometer.set("0:45").wait()
        for device in all_devices(b):
            assert isinstance(device, ophyd.Device) and device.component_names
            assert type(device).__name__ in gonio.devices.__all__
            for protocol in PROTOCOLS.split():
                assert isinstance(device, getattr(protocols, protocol)), (device.name, protocol)
            if not device.read():  # the door of a bench that has no switch
                continue
            engine(bp.count([device]), documents)
            descriptor, (event,) = documents.descriptors["primary"], documents.events["primary"]
            event_model.schema_validators[event_model.DocumentNames.descriptor].validate(descriptor)
            assert device.hints["fields"] and set(device.hints["fields"]) <= set(event["data"])
            configuration = descriptor["configuration"][device.name]
            values = event["data"] | configuration["data"]
            for key, described in (descriptor["data_keys"] | configuration["data_keys"]).items():
                assert list(np.shape(values[key])) == described["shape"], key
                if described["dtype"] in ("number", "array"):
                    assert described["units"] in UNITS or key.endswith(WITHOUT_UNIT), key
                    assert described["precision"] >= 0, key
            if isinstance(device, ophyd.PositionerBase):
                check_positioner(device, descriptor)


def check_positioner(device, descriptor):
    for protocol in (protocols.Movable, protocols.Locatable, protocols.Checkable):
        assert isinstance(device, protocol)
    low, high = device.limits
    described = descriptor["data_keys"][device.name]
    assert described["units"] == device.egu
    assert described["limits"]["control"] == {"low": low, "high": high}
    assert math.isfinite(high) and low - 1e-6 <= device.position <= high + 1e-6, device.name
    for outside in (low - 1, high + 1, math.nan):
        with pytest.raises(ophyd.utils.LimitError, match=f"{device.name}: .* outside its limits"):
            device.set(outside)
    with pytest.raises(gonio.RefusedError, match="needs a number"):
        device.set("far")


def test_the_kinds_that_the_presets_have():
    found = set()
    for bench in ("rosi", "ptb"):
        with connect(bench) as b:
            found |= {type(device).__name__ for device in all_devices(b)}
    kinds = """Arm Axis Goniometer Monochromator Shutter Chopper LockIn Preamplifier Picoammeter
        Spectroradiometer Polarizer Lamp Thermometer Door Detector"""
    assert found >= set(kinds.split())


def test_drivers_are_plain_classes():
    assert not issubclass(Instrument, ophyd.ophydobj.OphydObject)


def test_signals_report_the_hardware_and_not_what_was_remembered():
    with connect("rosi") as b:
        hardware, lock_in = b.simulator.hardware, b.instruments["receiver"]
        b.wavelength.move(500)
        hardware.move("wavelength", [612.0], 0.0, 0.0)  # with its hand controller
        hardware.move("lens1", [3.0], 0.0, 0.0)
        hardware.faults += [Fault.parse("door"), Fault.parse("chopper")]
        assert b.wavelength.position == pytest.approx(612)
        assert b.axes["lens1"].position == pytest.approx(3)
        assert b.door.is_open.get()
        assert b.chopper.frequency.get() < 70
        hardware.faults.clear()
        b.wavelength.move(500)
        assert hardware.movers["wavelength"].target[0] == pytest.approx(500)
        assert lock_in.time_constant.get() == 0.03


def test_a_reading_keeps_its_timestamp_until_the_next_trigger():
    with connect("rosi") as b:
        assert math.isnan(b.detector.signal.get())
        b.goniometer.set("0:45").wait()
        b.detector.trigger().wait()
        reading = b.detector.read()
        assert b.detector.hints["fields"] == ["detector_signal"]
        assert b.detector.read()["detector_signal"] == reading["detector_signal"]
        b.detector.trigger().wait()
        assert b.detector.signal.timestamp > reading["detector_signal"]["timestamp"]
        assert not b.simulator.hardware.shutter_open


def test_a_setting_is_confirmed_recorded_and_kept_over_a_lost_link():
    engine, documents = own_engine(), Documents()
    with connect("rosi") as b:
        lock_in = b.instruments["receiver"]
        engine(bps.mv(lock_in.time_constant, 0.01, b.goniometer, "0:45"))
        b.simulator.hardware.faults.append(Fault.parse("drop:receiver+0"))
        engine(bp.count([lock_in]), documents)
        configuration = documents.descriptors["primary"]["configuration"]["receiver"]["data"]
        assert configuration["receiver_time_constant"] == 0.01
        assert json.loads(configuration["receiver_options"])["time_constant_s"] == 0.01
        for signal, value, cause in (
            (lock_in.time_constant, 0.02, "has no time constant of 0.02"),
            (lock_in.time_constant, 1, "share their noise"),
            (lock_in.range, 0.3, "has no range of 0.3"),
            (b.instruments["preamp"].gain, 5e6, "has no gain of 5e"),
            (b.detector.readings, 0, "outside its limits"),
            (b.detector.readings, 2.5, "cannot be 2.5"),
        ):
            with pytest.raises(gonio.RefusedError, match=cause):
                signal.set(value)
        assert lock_in.time_constant.get() == 0.01


def test_importing_gonio_leaves_ophyd_s_control_layer_alone():
    script = """
import os
os.environ.pop("OPHYD_CONTROL_LAYER", None)
before = dict(os.environ)
import gonio, gonio.devices, gonio.extending, gonio.plans
gonio.connect, gonio.begin
assert dict(os.environ) == before
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.fixture
def own_modules():
    with forgetting_imports():
        yield


OWN_DRIVER = """
from acme import PA1

class WithState(PA1):
    def signal_values(self):
        yield from ()
        return {"range": self.ask_number("RANGE 1e-05"), "colour": 1.0}
"""


def test_a_lab_s_own_driver_gets_its_device(tmp_path, own_modules):
    """The driver and the simulator are those of the released guide."""
    for name in ("acme", "acme_simulator"):
        shutil.copy(LAB / f"{name}.py", tmp_path)
    (tmp_path / "acme_with_state.py").write_text(OWN_DRIVER)
    content = load_bench("aalto").files.toml()
    content["instruments"]["picoammeter"] = {
        "driver": "acme_with_state:WithState",
        "simulator": "acme_simulator:PA1Simulator",
    }
    with connect(write_toml(tmp_path / "bench.toml", content)) as b:
        meter, documents = b.instruments["picoammeter"], Documents()
        assert (meter.range.get(), meter.value.units) == (1e-5, "A")
        own_engine()(bp.list_scan([b.detector], b.goniometer.theta_r, [30, 60]), documents)
        assert meter.identity.get() == "ACME PA-1 0001"
    first, second = documents.column("detector_signal")
    assert second / first == pytest.approx(0.5 / math.cos(math.radians(30)), rel=1e-3)
