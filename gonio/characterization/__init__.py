"""Procedures by which a bench measures parts of its own uncertainty budget.

Each kind of characterization is a module with two functions. `steps` lists what is to be read and
what the operator must do, and `analyse` turns the net signals into estimates, plots and calibration
records. `kinds` lists them. Nothing here moves hardware: `gonio.plans.characterization` does that.
"""
