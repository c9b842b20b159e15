# mystages.py
from ophyd import Component, Device
from ophyd.sim import SynAxis


class Stages(Device):
    detector_arm = Component(SynAxis, egu="deg")
    delta = Component(SynAxis, egu="deg")
    lift = Component(SynAxis, egu="mm")
