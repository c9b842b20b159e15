"""Plain ophyd devices for the rest of a bench, with a made-up light between them."""

import mystages
from ophyd import Component, Device, Signal
from ophyd.sim import SynAxis, SynSignal

MADE = {}  # the latest device of each kind
INCIDENT_A, REFLECTED_A = 1e-6, 3e-10


class Stages(mystages.Stages):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        MADE["stages"] = self


class Slide(SynAxis):
    def __init__(self, *, name):
        super().__init__(name=name, egu="mm")


class Mount(SynAxis):
    def __init__(self, *, name):
        super().__init__(name=name, egu="deg")


class Monochromator(Device):
    wavelength = Component(SynAxis, egu="nm")
    shutter = Component(Signal, value=0)
    grating = Component(Signal, value=1)
    filter = Component(Signal, value=1)

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        MADE["monochromator"] = self


def amperes():
    if len(MADE) < 2 or not MADE["monochromator"].shutter.get():
        return 0.0
    facing_the_beam = abs(MADE["stages"].detector_arm.position) > 179
    return INCIDENT_A if facing_the_beam else REFLECTED_A


class Ammeter(SynSignal):
    def __init__(self, *, name):
        super().__init__(amperes, name=name)
