"""Shortens the numbers in an equation's text for display. Stored and exported equations keep every digit."""

import re

_SIGNIFICANT_DIGITS = 7
_LEAST_DECIMALS = 3
_DECIMAL_NUMBER = re.compile(r"(?<![\w.])(\d+)\.\d+")


def readable(text: str) -> str:
    """Return the text with long decimals shortened, such as the 0.333333333333333 that x/3.0 becomes.

    Three decimals always stay, since a large number may be an offset, as a Unix time is.
    """

    def shorten(number: re.Match[str]) -> str:
        written, integer_part = number.group(), number.group(1)
        digits = max(_SIGNIFICANT_DIGITS, len(integer_part) + _LEAST_DECIMALS)
        is_long = len(written.replace(".", "").lstrip("0")) > digits
        return f"{float(written):.{digits}g}" if is_long else written

    return _DECIMAL_NUMBER.sub(shorten, text)
