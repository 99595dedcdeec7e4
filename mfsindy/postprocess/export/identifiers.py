"""Users' names as identifiers of another language."""

import re
import unicodedata
from collections.abc import Collection, Iterable

from sympy import Symbol


def identifiers(symbols: Iterable[Symbol], reserved: Collection[str]) -> dict[Symbol, Symbol]:
    """In ASCII, and apart from each other and from the reserved words."""
    found: dict[Symbol, Symbol] = {}
    for symbol in dict.fromkeys(symbols):
        name = "".join(
            x if x.isascii() else unicodedata.name(x, "_").split()[-1].lower() for x in symbol.name
        )
        name = re.sub(r"^(?=\d)|\W", "_", name)
        while name in reserved or name.lower() in reserved or Symbol(name) in found.values():
            name += "_"
        found[symbol] = Symbol(name)
    return found
