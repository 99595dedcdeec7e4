"""Short names for derivatives, where the axes have long ones."""

import re

from mfsindy.model.terms.variables import Variables


def shortened(text: str, variables: Variables) -> str:
    """With `u_xx` for `u_x_um_x_um`."""

    def short(match: re.Match[str]) -> str:
        feature = variables.feature(match[0])
        return match[0] if feature is None else variables.short_name(feature)

    return text if variables.initials == variables.letters else re.sub(r"\w+", short, text)
