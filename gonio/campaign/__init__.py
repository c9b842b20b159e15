"""Campaigns: many scans in a row, with repetitions and check standards."""
