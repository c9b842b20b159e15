"""Simulated benches opened with `gonio.connect`, and the documents of plans that run on them."""

from collections import defaultdict

from event_model import unpack_event_page

import gonio

from helpers.running import REFERENCE

BENCHES = ("rosi", "ptb", "csic")


def connect(bench, simulate="lambertian", ideal=True, scan=None, **options):
    content = {"sample": {"name": "Tile", "size_mm": 50, "thickness_mm": 10, "simulate": simulate}}
    if scan:
        content["scan"] = scan
    if bench == "csic":
        content["reference"] = REFERENCE
    return gonio.connect(bench, content, simulate=True, ideal=ideal, **options)


def moves_of(b):
    """How many moves each simulated axis has been sent."""
    return {name: mover.moves for name, mover in b.simulator.hardware.movers.items()}


class Documents:
    """A subscriber that keeps the last run's documents by stream."""

    def __call__(self, name, document):
        if name == "start":
            self.start, self.descriptors, self.events = document, {}, defaultdict(list)
            self._streams = {}
        elif name == "descriptor":
            self._streams[document["uid"]] = document["name"]
            self.descriptors[document["name"]] = document
        elif name in ("event", "event_page"):
            events = [document] if name == "event" else unpack_event_page(document)
            self.events[self._streams[document["descriptor"]]] += events

    def column(self, key, stream="primary"):
        return [event["data"][key] for event in self.events[stream]]
