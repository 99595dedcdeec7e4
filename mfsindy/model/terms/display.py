"""Terms as people read them. Stored and exported terms keep every digit."""

import re

_DIGITS = 7
_DECIMAL = re.compile(r"(?<![\w.])(\d+)\.\d+")


def readable(text: str) -> str:
    """Return the text with long decimals shortened, such as the 0.333333333333333 that x/3.0 becomes.

    Three decimals always stay, since a large number may be an origin, as a Unix time is.
    """

    def shortened(number: re.Match[str]) -> str:
        digits = max(_DIGITS, len(number[1]) + 3)
        is_long = len(number[0].replace(".", "").lstrip("0")) > digits
        return f"{float(number[0]):.{digits}g}" if is_long else number[0]

    return _DECIMAL.sub(shortened, text)
