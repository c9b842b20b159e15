"""Measurement geometries, coordinate frames, arm kinematics and distances between solids."""
