"""Watching a simulated measurement, and interfering with it at an exact moment."""

import asyncio
import queue
import threading
import time
from concurrent.futures import Future
from functools import cache

from bluesky import RunEngine

from gonio.devices.faults import FaultError


class Person:
    def __init__(self, answers=True):
        self.asked, self._answers = [], answers

    def __call__(self, request):
        self.asked.append(request.text)
        answer = Future()
        if self._answers:
            answer.set_result(None)
        else:
            answer.set_exception(FaultError("nobody answers"))
        return answer


class Keyboard:
    """Stands for standard input."""

    def __init__(self):
        self.lines = queue.Queue()
        self.readline = self.lines.get


def log_of(run):
    return "\n".join(event.text for event in run.history.log)


def wire_of(measurement):
    """Fills with the time, the channel and the bytes of all that reaches the instruments."""
    wire, simulated = [], measurement.session.simulated
    for name, line in simulated.hub.lines.items():

        def send(data, name=name, send=line.send):
            send(data)
            wire.append((simulated.hardware.clock.now_s(), name, data))

        line.send = send
    return wire


def at_block(measurement, number, action):
    """In the engine's thread, once that block is on record."""

    def subscriber(name, document):
        if name == "event" and document["data"].get("number") == number:
            action()

    measurement.subscribers.append(subscriber)


def at_time(owner, time_s, action):
    """In the worker's thread, which then stands still until its job has been cancelled.

    `owner` is a measurement, a session or a device.
    """
    clock = getattr(owner, "rig", owner).clock
    sleep = clock.sleep

    def sleeping(duration_s):
        sleep(duration_s)
        if clock.now_s() >= time_s:
            clock.sleep, cancelled = sleep, next_cancellation(owner)
            action()
            wait_until(cancelled.is_set)

    clock.sleep = sleeping


def next_cancellation(owner):
    """An event that is set when the bench's jobs are next cancelled."""
    scheduler, cancelled = getattr(owner, "rig", owner).supervisor.scheduler, threading.Event()
    cancel = scheduler.cancel

    def cancelling(*arguments, **options):
        cancel(*arguments, **options)
        cancelled.set()

    scheduler.cancel = cancelling
    return cancelled


def wait_until(condition, patience_s=120):
    deadline_s = time.monotonic() + patience_s
    while not condition():
        assert time.monotonic() < deadline_s, "waited in vain"
        time.sleep(0.002)


@cache
def _loop():
    return asyncio.new_event_loop()


def own_engine(**options):
    return RunEngine(loop=_loop(), context_managers=[], **options)
