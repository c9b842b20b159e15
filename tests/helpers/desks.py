"""A console's state without a browser."""

import time

from helpers.browsing import PATIENCE_S

TILE = {
    "sample.name": "Tile",
    "sample.size_mm": "50",
    "sample.thickness_mm": "10",
    "sample.simulate": "lambertian",
    "scan.geometries": "0:45",
    "scan.wavelengths_nm": "550",
}


def until(condition):
    deadline_s = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        assert time.monotonic() < deadline_s, "the condition never came"
        time.sleep(0.01)
    return found


def fill(draft, **changes):
    """`scan_readings="3"` stands for the field "scan.readings". Returns the verdict."""
    texts = TILE | {key.replace("_", ".", 1): text for key, text in changes.items()}
    for key, text in texts.items():
        draft.enter(key, text)
    until(lambda: draft.settled)
    return draft.verdict
