"""Turns a scan into a checked schedule of moves and readings, without touching the bench.

`checks` tests whether the scan suits the bench, `positions` finds a pose for each of its views,
and `schedule` puts the readings in order. They rely on `motion`, the front of the motion planner,
and on `timing`, which estimates durations.
"""
