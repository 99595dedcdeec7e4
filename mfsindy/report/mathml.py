"""Equations as MathML, which browsers typeset without a script, a font file or a network."""

import html
import re
import unicodedata
from collections.abc import Iterator

import sympy
from markupsafe import Markup
from sympy import Expr, Symbol

from mfsindy.model.terms.display import readable
from mfsindy.model.terms.operators import laplacian
from mfsindy.model.terms.variables import Variables
from mfsindy.postprocess.contents import ResultContents
from mfsindy.postprocess.describe import varying_text
from mfsindy.postprocess.law.equations import GREEK, Term, magnitude
from mfsindy.report.short_names import shortened

_THIN = '<mspace width="0.17em"/>'


def typeset(result: ResultContents) -> Iterator[Markup]:
    """Each equation, and then what each observed column measures."""
    printer, model = _Printer(result._variables), result._model
    for equation, terms in zip(result.equations, model.terms):
        plain = [
            own for own in equation.grouped(terms) if not varying_text.is_part(result, equation.lhs, own[0])
        ]
        parts = []
        if (short := varying_text.compact(result, equation)) is not equation:
            parts.append(f"<mtext>{Markup.escape(shortened(short.terms[0].term, result._variables))}</mtext>")
        for term, x in plain:
            parts.append(printer.term(term, x, not parts))
        yield _line(printer(Symbol(equation.lhs)), parts or ["<mn>0</mn>"])
    for name, output in zip(result._variables.observed, model.outputs):
        yield _line(printer(Symbol(name)), [printer(output)])


def _line(left: str, parts: list[str]) -> Markup:
    """In pieces, since a browser will not break a formula."""
    pieces = [f"{left}<mo>=</mo>{parts[0]}", *parts[1:]]
    return Markup("<wbr>".join(f'<math displaystyle="true">{piece}</math>' for piece in pieces))


def _row(*parts: str) -> str:
    return f"<mrow>{''.join(parts)}</mrow>"


def _fenced(inside: str, left: str = "(", right: str = ")") -> str:
    return _row(f"<mo>{left}</mo>", inside, f"<mo>{right}</mo>")


def _sign(is_negative: bool, is_first: bool) -> str:
    return f'<mo form="{"prefix" if is_first else "infix"}">{"−" if is_negative else "+"}</mo>' * (
        is_negative or not is_first
    )


def _name(name: str) -> str:
    if GREEK.fullmatch(name):
        case, letter = "CAPITAL" if name[0].isupper() else "SMALL", name.upper().replace("LAMBDA", "LAMDA")
        name = unicodedata.lookup(f"GREEK {case} LETTER {letter}")
    return f"<mi>{html.escape(name)}</mi>"


def _number(text: str) -> str:
    """From `(1.2 ± 0.3)e-5`."""
    digits, _, power = text.partition("e")
    row = re.sub(r"[\d.]+", r"<mn>\g<0></mn>", digits)
    row = re.sub("[()±]", lambda match: f'<mo stretchy="false">{match[0]}</mo>', row)
    return _row(
        row, f"<mo>×</mo><msup><mn>10</mn><mn>{int(power or 0)}</mn></msup>".replace("-", "−") * bool(power)
    )


class _Printer:
    def __init__(self, variables: Variables) -> None:
        self.variables = variables
        self.laplacians = {
            laplacian(Symbol(u), variables): u for u in variables.states if len(variables.axes) > 2
        }

    def term(self, term: Term, expression: Expr, is_first: bool) -> str:
        parts = [] if term.is_unit else [_number(magnitude(term, True, "({} ± {})", "{}e{}"))]
        parts += [self._factor(expression)] * (expression != 1)
        return _sign(term.coefficient < 0, is_first) + _THIN.join(parts)

    def _factor(self, x: Expr) -> str:
        if x in self.laplacians:
            return _row("<msup><mi>∇</mi><mn>2</mn></msup>", _name(self.laplacians[x]))
        return _fenced(self(x)) if x.is_Add or x.could_extract_minus_sign() else self(x)

    def _symbol(self, name: str) -> str:
        variables = self.variables
        if variables.discrete and name in variables.lhs:
            return f"<msub>{_name(name.removesuffix('_next'))}<mtext>next</mtext></msub>"
        if (feature := variables.feature(name)) is None or not any(feature[1]):
            return _name(name)
        axes = (_name(axis) * n for axis, n in zip(variables.initials, feature[1]))
        return f"<msub>{_name(variables.states[feature[0]])}{_row(*axes)}</msub>"

    def __call__(self, x: Expr) -> str:
        if x.is_Symbol or x.is_NumberSymbol:
            return self._symbol(x.name) if x.is_Symbol else _name(str(x).lower())
        if x.is_Add:
            parts = [(part.could_extract_minus_sign(), part) for part in x.as_ordered_terms()]
            parts.sort(key=lambda pair: pair[0])
            return _row(
                *(
                    _sign(minus, i == 0) + self(-part if minus else part)
                    for i, (minus, part) in enumerate(parts)
                )
            )
        if x.could_extract_minus_sign():
            return _row(_sign(True, True), self(-x))
        if x.is_Integer or x.is_Float:
            return _number(readable(f"{float(x):.15g}"))
        top, bottom = sympy.fraction(x, exact=True)
        if bottom != 1 and x.func is not sympy.exp:
            return f"<mfrac>{self(top)}{self(bottom)}</mfrac>"
        if x.is_Mul:
            return _row(_THIN.join(map(self._factor, x.as_ordered_factors())))
        if x.is_Pow:
            if x.exp == sympy.S.Half:
                return f"<msqrt>{self(x.base)}</msqrt>"
            return f"<msup>{self(x.base) if x.base.is_Atom else _fenced(self(x.base))}{self(x.exp)}</msup>"
        if isinstance(x, sympy.Abs):
            return _fenced(self(x.args[0]), "|", "|")
        return _row(f"<mi>{x.func.__name__}</mi>", _fenced(self(x.args[0])))
