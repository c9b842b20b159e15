"""Count the geometries that `rosi` accepts, and time the motion planner on growing scans.

python benchmarks/planning.py
"""

import time
import tracemalloc
from itertools import pairwise, product

import numpy as np

from gonio.config.presets import load_bench
from gonio.config.sample import Sample
from gonio.geometry.angles import directions, separation_deg
from gonio.geometry.sets import named_set
from gonio.planning.motion import MotionPlanner, Pose


def plan(angles_deg):
    """Find and order the poses and check every path. Return the number of geometries accepted."""
    motion = MotionPlanner(load_bench("rosi"), Sample(name="tile", size_mm=100, thickness_mm=10))
    poses = [pose for pose in motion.place(angles_deg, (0, 0)) if isinstance(pose, Pose)]
    start = motion.incident(poses[0])
    stops = [motion.home, start, *(poses[point] for point in motion.order(poses, start)), start]
    assert not any(motion.check_paths(list(pairwise(stops))))
    return len(poses)


def main():
    grid = np.array(list(product(range(0, 81, 5), [0], range(0, 89, 4), range(0, 360, 10))))
    grid = grid[separation_deg(*directions(grid)) >= 4]
    print(f"accepted within the published limits: {plan(grid):,} of {len(grid):,}")
    times_s = []
    for count in (1000, 10_000):
        angles, start_s = named_set(f"hemisphere(theta_i=45, n={count})"), time.process_time()
        plan(angles)
        times_s.append(time.process_time() - start_s)
        print(f"{count:,} geometries: {times_s[-1]:.1f} CPU seconds")
    tracemalloc.start()
    plan(angles)
    peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
    print(
        f"ten times the geometries: {times_s[1] / times_s[0]:.1f} times as long, {peak_mb:.0f} MB"
    )


if __name__ == "__main__":
    main()
