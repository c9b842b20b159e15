"""The bench for the eye: the cell's shapes, the angles and each instrument's state.

All of it is what the devices last read back. Nothing here talks to an instrument.
"""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from gonio.config.bench import Bench
from gonio.config.sample import Sample
from gonio.console.hold import Hold
from gonio.devices.rig import Rig
from gonio.errors import RefusedError
from gonio.planning.motion import BoxShape, MotionPlanner, Pose
from gonio.report.cell_plot import PARTS, light_mm, part_kind

ANGLES = {"theta_i": "θi", "phi_i": "φi", "theta_r": "θr", "phi_r": "φr"}


class Readouts:
    def __init__(self, hold: Hold) -> None:
        self._hold, bench = hold, hold.bench
        size_mm = float(np.clip(50, *bench.limits.sample_size_mm))
        self._unused = MotionPlanner(bench, Sample(name="none", size_mm=(size_mm,), thickness_mm=5))
        self._drawn: tuple[object, dict[str, Any]] = None, {}

    def cell(self) -> dict[str, Any]:
        """The same object for as long as nothing has changed."""
        rig = self._hold.session and self._hold.session.rig
        motion = rig.goniometer.motion if rig else self._unused
        pose = rig and rig.goniometer.whereabouts()
        lit = bool(rig and self._hold.in_use and rig.source.shutter_open)
        if (key := (id(motion), pose, lit)) != self._drawn[0]:
            self._drawn = key, _scene(motion, pose or motion.home) | {"lit": lit}
        return self._drawn[1]

    def place(self) -> tuple[str, dict[str, str]]:
        """Words for where the sample is, and the read-back values by their labels."""
        values = dict.fromkeys([*ANGLES.values(), "λ"], "–")
        session = self._hold.session
        if session is None or (pose := session.rig.goniometer.pose) is None:
            return "not read yet: drawn at home", values
        goniometer, state = session.rig.goniometer, session.rig.state()
        if self._hold.in_use:
            values["λ"] = _figure(state["source_monochromator_nm"], ".1f", " nm") or "–"
        if goniometer.leg:
            return "moving", values
        if math.isnan(state["goniometer_theta_i"]):
            return "stopped on its way", values
        if _is_stowed(goniometer.motion, pose):
            return "sample out of the beam", values
        if goniometer.target is None:
            return "at no geometry yet", values
        for key, label in ANGLES.items():
            angle = round(state[f"goniometer_{key}"], 2) % 360
            # At the normal, an azimuth means nothing.
            if "theta" in key or state[f"goniometer_{key.replace('phi', 'theta')}"] > 0.05:
                values[label] = f"{angle:.2f}°"
        x_mm, y_mm = (round(state[f"goniometer_{key}"], 1) + 0.0 for key in ("x_mm", "y_mm"))
        return f"at x = {x_mm:.1f} mm, y = {y_mm:.1f} mm", values

    def instruments(self) -> list[dict[str, Any]]:
        hold, rows = self._hold, []
        rig = hold.session.rig if hold.session and hold.in_use else None
        words = _states(hold.bench, rig) if rig else {}
        for name, entry in hold.bench.instruments.items():
            state, tone, title = "not connected", "off", entry.driver
            if rig and (instrument := rig.instruments[name]).identity:
                failure = next(filter(None, (link.failure for link in instrument.links)), "")
                state = failure or ", ".join(filter(None, words.get(name, []))) or "ready"
                tone = "fault" if failure or "door open" in state else "good"
                title = f"{entry.driver}: {instrument.identity}"
            rows.append({"key": name, "cells": [name, state], "lamp": tone, "title": title})
        return rows


def _is_stowed(motion: MotionPlanner, pose: Pose) -> bool:
    try:
        return bool(np.allclose(pose.axes, motion.park(pose).axes, atol=0.1))
    except RefusedError:
        return False


def _scene(motion: MotionPlanner, pose: Pose) -> dict[str, Any]:
    shapes, parts = motion.shapes(pose), []
    for shape in shapes:
        part: dict[str, Any] = {"kind": part_kind(shape.name)}
        part["colour"] = PARTS[part["kind"]][1]
        if isinstance(shape, BoxShape):
            part |= {"centre": shape.centre_mm, "halves": (shape.rotation * shape.size_mm / 2).T}
        else:
            part |= {"ends": [shape.start_mm, shape.end_mm], "radius": shape.radius_mm}
        if shape.name != "floor":
            parts.append({k: v if isinstance(v, str) else _plain(v) for k, v in part.items()})
    return {
        "parts": parts,
        "light": _plain(light_mm(motion, pose, shapes)),
        "floor": -motion.bench.goniometer.height_mm,
    }


def _plain(values: Any) -> Any:
    return np.round(values, 1).tolist()


def _figure(value: float, spec: str, unit: str = "", name: str = "") -> str:
    return "" if math.isnan(value) else f"{name} {value + 0.0:{spec}}{unit}".strip()


def _states(bench: Bench, rig: Rig) -> dict[str, list[str]]:
    state, goniometer = rig.state(), rig.goniometer
    words: dict[str, list[str]] = defaultdict(list)
    if pose := goniometer.whereabouts():
        if bench.goniometer.is_arm:
            joints = " ".join(f"{round(joint) + 0}°" for joint in pose.axes)
            words["arm"].append("moving" if goniometer.leg else joints)
        words[bench.axes["ring"].controller].append(f"ring {pose.ring_deg:.2f}°")
    shutter = {True: "shutter open", False: "shutter closed", None: ""}[rig.source.shutter_open]
    words["monochromator"] += [_figure(state["source_monochromator_nm"], ".1f", " nm"), shutter]
    for rotator in ("polarizer", "retarder"):
        words[rotator].append(_figure(state["source_rotator_deg"], ".1f", "°"))
    if detector := bench.detectors.get(state["detector_in_use"]):
        words[detector.meter].append(_figure(state["detector_signal"], ".5g"))
        words[detector.meter].append(_figure(state["detector_range"], "g", name="range"))
        words[detector.preamp or ""].append(_figure(state["detector_gain_v_per_a"], ".0e", " V/A"))
    for name, lamp in rig.source.lamps.items():
        burning = "warm" if lamp.warm else "warming up" if lamp.lit_here else "not in use"
        words[lamp.entry.supply] += [burning, _figure(state[f"{name}_voltage_v"], ".2f", " V")]
    words["thermometer"].append(_figure(state["environment_room_c"], ".1f", " °C", "room"))
    if bench.environment.door_input:
        words["thermometer"].append("door open" if state["environment_door_open"] else "door shut")
    return words
