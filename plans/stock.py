"""The stock stubs of `bluesky.plan_stubs` that run for every block, without their decorator.

The decorator formats the whole call stack at each call, to warn of a forgotten `yield from`. In
plans as deeply nested as ours, that would cost as much as all the rest of a simulated block.
"""

from inspect import unwrap

from bluesky import plan_stubs

abs_set = unwrap(plan_stubs.abs_set)
checkpoint = unwrap(plan_stubs.checkpoint)
create = unwrap(plan_stubs.create)
prepare = unwrap(plan_stubs.prepare)
read = unwrap(plan_stubs.read)
save = unwrap(plan_stubs.save)
trigger = unwrap(plan_stubs.trigger)
wait = unwrap(plan_stubs.wait)
