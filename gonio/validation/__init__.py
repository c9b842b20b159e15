"""Tests of an uncertainty budget against the known truth of simulated benches."""
