"""Evaluation of readings into results with uncertainty budgets.

There are three steps, which `results.evaluate_blocks` runs in order:

- `reduction` averages each block of readings and pairs the reflected blocks with their dark and
  incident ones. Its output is the arrays of `signals`.
- `equation` builds the measurement equation: the signal ratio Sr/Si times one factor for each
  effect. Start there to find the module for a correction.
- `results` differentiates the equation for the budgets, sets the flags, and can draw from it for
  Monte Carlo.

Throughout, f is the BRDF in 1/sr and β = π f the radiance factor; u is a standard uncertainty, and
a name ending in `_rel` is a fraction of the value. The modules cite these publications:

- Patrick et al. 2021: Appl. Opt., doi:10.1364/AO.435117.
- Santourian et al. 2022: Metrologia 59, 025004.
- Basic et al. 2023: Appl. Opt. 62, no. 13, doi:10.1364/AO.486156.
- Strothkämper et al. 2017: "A multilateral spectral radiance factor scale comparison", Appl. Opt.
"""
