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
from gonio.devices.goniometer import Coordinates
from gonio.devices.rig import Rig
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
        motion = rig.goniometer.planner if rig else self._unused
        pose = rig and rig.goniometer.estimated_pose()
        lit = bool(rig and self._hold.in_use and rig.source.shutter_open.last)
        if (key := (id(motion), pose, lit)) != self._drawn[0]:
            self._drawn = key, _scene(motion, pose or motion.home) | {"lit": lit}
        return self._drawn[1]

    def place(self) -> tuple[str, dict[str, str]]:
        """Words for where the sample is, and the read-back values by their labels."""
        values = dict.fromkeys([*ANGLES.values(), "λ"], "–")
        session = self._hold.session
        if session is None or (pose := session.rig.goniometer.mechanics.pose) is None:
            return "not read yet: drawn at home", values
        goniometer, source = session.rig.goniometer, session.rig.source
        mechanics = goniometer.mechanics
        if self._hold.in_use:
            values["λ"] = _figure(source.monochromator_nm.last, ".1f", " nm") or "–"
        if mechanics.leg:
            return "moving", values
        if mechanics.was_cut_short:
            return "stopped on its way", values
        if goniometer.is_stowed(pose):
            return "sample out of the beam", values
        if mechanics.target is None:
            return "at no geometry yet", values
        reached = Coordinates(*goniometer.reached())._asdict()
        for key, label in ANGLES.items():
            angle = round(reached[key], 2) % 360
            # At the normal, an azimuth means nothing.
            if "theta" in key or reached[key.replace("phi", "theta")] > 0.05:
                values[label] = f"{angle:.2f}°"
        x_mm, y_mm = (round(reached[key], 1) + 0.0 for key in ("x", "y"))
        return f"at x = {x_mm:.1f} mm, y = {y_mm:.1f} mm", values

    def instruments(self) -> list[dict[str, Any]]:
        hold, rows = self._hold, []
        rig = hold.session.rig if hold.session and hold.in_use else None
        words = _states(hold.bench, rig) if rig else {}
        for name, entry in hold.bench.instruments.items():
            state, tone, title = "not connected", "off", entry.driver
            if rig and (instrument := rig.supervisor.drivers[name]).identity:
                failure = next(filter(None, (link.failure for link in instrument.links)), "")
                state = failure or ", ".join(filter(None, words.get(name, []))) or "ready"
                tone = "fault" if failure or "door open" in state else "good"
                title = f"{entry.driver}: {instrument.identity}"
            rows.append({"key": name, "cells": [name, state], "lamp": tone, "title": title})
        return rows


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
    """For each instrument, the phrases that describe its state."""
    goniometer, source = rig.goniometer, rig.source
    phrases: dict[str, list[str]] = defaultdict(list)
    if pose := goniometer.estimated_pose():
        if bench.goniometer.is_arm:
            joints = " ".join(f"{round(joint) + 0}°" for joint in pose.axes)
            phrases["arm"].append("moving" if goniometer.mechanics.leg else joints)
        phrases[bench.axes["ring"].controller].append(f"ring {pose.ring_deg:.2f}°")
    if source.shutter is not None:
        shutter = {True: "shutter open", False: "shutter closed", None: ""}
        phrases["monochromator"].append(_figure(source.monochromator_nm.last, ".1f", " nm"))
        phrases["monochromator"].append(shutter[source.shutter.known_state])
    for name in rig.instruments.keys() & {"polarizer", "retarder"}:
        phrases[name].append(_figure(rig.instruments[name].readback.last, ".1f", "°"))
    if block := rig.detector.reader.last_light:
        detector = bench.detectors[block.detector]
        phrases[detector.meter].append(_figure(float(block.signal.mean()), ".5g"))
        phrases[detector.meter].append(_figure(block.range, "g", name="range"))
        phrases[detector.preamp or ""].append(_figure(block.gain_v_per_a, ".0e", " V/A"))
    for lamp in rig.lamps.values():
        burning = "warming up" if lamp.lit_here else "not in use"
        phrases[lamp.entry.supply].append("warm" if lamp.warm.last else burning)
        phrases[lamp.entry.supply].append(_figure(lamp.voltage_v.last, ".2f", " V"))
    phrases["thermometer"].append(_figure(rig.interlocks.room.last, ".1f", " °C", "room"))
    if door := rig.interlocks.door:
        phrases["thermometer"].append("door open" if door.is_open.last else "door shut")
    return phrases
