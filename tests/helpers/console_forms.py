"""Filling in the console's scan form without a browser, and waiting for its threads."""

import time

from helpers.browsing import TIMEOUT_S

TILE = {
    "sample.name": "Tile",
    "sample.size_mm": "50",
    "sample.thickness_mm": "10",
    "sample.simulate": "lambertian",
    "scan.geometries": "0:45",
    "scan.wavelengths_nm": "550",
}


def until(condition):
    """Poll until `condition()` is true, and return its value."""
    deadline_s = time.monotonic() + TIMEOUT_S
    while not (found := condition()):
        assert time.monotonic() < deadline_s, "the condition never came"
        time.sleep(0.01)
    return found


def fill(draft, **changes):
    """Enter `TILE` with changes, and return the result of checking the form.

    `scan_readings="3"` stands for the field "scan.readings".
    """
    texts = TILE | {key.replace("_", ".", 1): text for key, text in changes.items()}
    for key, text in texts.items():
        draft.set_text(key, text)
    until(lambda: draft.check_is_current)
    return draft.last_check
