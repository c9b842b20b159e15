"""Plots, HTML reports, and the text in which the front ends show results."""
