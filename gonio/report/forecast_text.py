"""Says before a run what its budget will hold, alike in every front end."""

from gonio.formats.accounting import by_cure, gap_warning
from gonio.model.flags import CURES
from gonio.model.forecast import Forecast
from gonio.report.wording import format_duration

# What states each effect. The keys are the bench file's, except for those of [sample].
_STATED_BY = {
    "drift": "u_monitor_stability_rel",
    "non-linearity": "u_range_ratio_rel",
    "gain-ratio": "u_gain_ratio_rel",
    "view-factor": "u_finite_aperture_rel",
    "centring": "u_centring_mm",
    "detector-uniformity": "efficiency, or u_specular_uniformity_rel for a mirror",
    "alignment": "u_instrument_mrad",
    "angle-repeatability": "u_repeatability_mrad",
    "sample-alignment": "u_sample_mrad",
    "wavelength": "wavelength_error_nm",
    "stray-light": "stray_incident_rel, stray_reflected_rel",
    "polarization": "the detector's polarization",
    "fluorescence": "sample.fluorescent = false, or a table as sample.fluorescence",
    "sample-uniformity": "sample.uniformity_rel",
    "reproducibility": "repetitions in a campaign",
    "dark": "dark_flicker_a and u_dark_drift_a_per_h",
    "linearity": "nonlinearity_rel",
    "spectral-stray-light": "spectral_stray_rel",
    "sample-height": "u_height_mm",
}


def forecast_warnings(forecast: Forecast) -> list[str]:
    """Return a warning with its cure for each serious gap that the budget is expected to have."""
    return [gap_warning("expected", effects) for effects in by_cure(forecast.incomplete)]


def forecast_lines(forecast: Forecast) -> list[str]:
    """Return a line on the probes, and one for each state of effects short of a serious gap."""
    lines = []
    if forecast.probes:
        lines.append(
            f"Probes for the budget: {forecast.probes:,}, which take "
            f"{format_duration(forecast.probes_s)} of that time"
        )
    states = (forecast.measured, forecast.bounded, forecast.incomplete, forecast.not_evaluated)

    def name(effect: str) -> str:
        return f"{effect} at some points" if sum(effect in each for each in states) > 1 else effect

    if forecast.measured:
        lines.append(f"Measured or stated: {', '.join(map(name, forecast.measured))}")
    if forecast.bounded:
        lines.append(f"Bounded by a limit: {', '.join(map(name, forecast.bounded))}")
    if forecast.not_evaluated:
        lacking = (
            f"{name(effect)} ({_STATED_BY[effect]})" if effect in _STATED_BY else name(effect)
            for effect in forecast.not_evaluated
        )
        lines.append(f"Not evaluated until stated: {', '.join(lacking)}")
    return lines


def cures_of(forecast: Forecast) -> dict[str, str]:
    """Return what would bring each missing effect into the budget."""
    stated_by = {each: _STATED_BY[each] for each in forecast.not_evaluated if each in _STATED_BY}
    return stated_by | {effect: CURES[effect] for effect in forecast.incomplete}
