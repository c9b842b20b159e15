"""Joins a bench, a scan, the RunEngine, storage and live evaluation."""
