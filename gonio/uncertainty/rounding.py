"""Rounding for display: two significant digits of uncertainty, and the value to match (GUM 7.2)."""

import math
from decimal import ROUND_HALF_EVEN, Context, Decimal

# Enough digits to round the largest float to the place of the smallest.
_CONTEXT = Context(prec=700, rounding=ROUND_HALF_EVEN)


def rounded(value: float, uncertainty: float) -> tuple[str, str]:
    """Return both as text: 0.31987 and 0.00122 give "0.3199" and "0.0012".

    Both are empty if either number is not finite.
    """
    if not (math.isfinite(value) and math.isfinite(uncertainty)):
        return "", ""
    if uncertainty <= 0:
        return f"{value:.7g}", "0"
    two_digits = Decimal(f"{uncertainty:.1e}")
    matched = _CONTEXT.quantize(Decimal(repr(float(value))), two_digits)
    if matched.is_zero():
        matched = abs(matched)  # never "-0.00"
    return f"{matched:f}", f"{two_digits:f}"


def concise(value: float, uncertainty: float) -> str:
    """Return the form "0.3199(12)", with the uncertainty in units of the value's last digit.

    It is empty if either number is not finite.
    """
    text, digits = rounded(value, uncertainty)
    if not text:
        return ""
    if 0 < uncertainty < 0.995:  # from there on it rounds to 1.0, and keeps its decimal point
        digits = digits.lstrip("0.")
    return f"{text}({digits})"
