"""Propagation of uncertainty after the GUM, for many points at once. Nothing here is optics.

A measurement equation is written once, as a function of its input quantities (`inputs`). Evaluated
with dual numbers (`dual`) it gives a first-order budget (`budget`), and with random draws a Monte
Carlo check of that budget (`montecarlo`). Throughout, `u` is a standard uncertainty, `dof` its
degrees of freedom and `k` a coverage factor.
"""
