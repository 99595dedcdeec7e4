"""Equations for the report as MathML, which browsers typeset without a script, a font file or a network."""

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
from mfsindy.postprocess.law.equations import Term, format_magnitude
from mfsindy.postprocess.law.latex import GREEK

_THIN_SPACE = '<mspace width="0.17em"/>'


def typeset(result: ResultContents) -> Iterator[Markup]:
    """Yield a formula for each equation, and then one for what each observed column measures."""
    variables, law = result._variables, result._law
    printer = _Printer(variables)
    for equation, expressions in zip(result.equations, law.terms):
        summands = []
        abbreviated = varying_text.abbreviated(result, equation)
        if abbreviated is not equation:  # its first term stands for a varying coefficient
            text = shorten_derivatives(abbreviated.terms[0].term, variables)
            summands.append(f"<mtext>{Markup.escape(text)}</mtext>")
        for term, expression in equation.grouped(expressions):
            if not varying_text.belongs_to_varying_coefficient(result, equation.lhs, term):
                summands.append(printer.summand(term, expression, is_first=not summands))
        yield _formula(printer(Symbol(equation.lhs)), summands or ["<mn>0</mn>"])
    for name, output in zip(variables.observed, law.outputs):
        yield _formula(printer(Symbol(name)), [printer(output)])


def shorten_derivatives(text: str, variables: Variables) -> str:
    """Return text with derivatives named as in the formulas: `u_xx` for `u_x_um_x_um`, on an axis x_um."""
    if variables.short_subscripts == variables.subscripts:
        return text

    def shorten(match: re.Match[str]) -> str:
        state_derivative = variables.state_derivative(match[0])
        return match[0] if state_derivative is None else variables.short_name(state_derivative)

    return re.sub(r"\w+", shorten, text)


class _Printer:
    """A function from SymPy's expressions to MathML."""

    def __init__(self, variables: Variables) -> None:
        self.variables = variables
        self.state_by_laplacian: dict[Expr, str] = {}
        if len(variables.axes) > 2:
            self.state_by_laplacian = {laplacian(Symbol(u), variables): u for u in variables.states}

    def __call__(self, x: Expr) -> str:
        if x.is_Symbol:
            return self._symbol(x.name)
        if x.is_NumberSymbol:
            return _identifier(str(x).lower())
        if x.is_Add:
            return self._sum(x)
        if x.could_extract_minus_sign():
            return _row(_sign(is_negative=True, is_first=True), self(-x))
        if x.is_Integer or x.is_Float:
            return _number(readable(f"{float(x):.15g}"))
        numerator, denominator = sympy.fraction(x, exact=True)
        if denominator != 1 and x.func is not sympy.exp:
            return f"<mfrac>{self(numerator)}{self(denominator)}</mfrac>"
        if x.is_Mul:
            return _row(_THIN_SPACE.join(map(self._factor, x.as_ordered_factors())))
        return self._power(x) if x.is_Pow else self._function(x)

    def summand(self, term: Term, expression: Expr, *, is_first: bool) -> str:
        """Return the term's sign, its coefficient with the error, and the expression that it multiplies."""
        factors = []
        if not term.has_implicit_coefficient:
            factors.append(_number(format_magnitude(term)))
        if expression != 1:
            factors.append(self._factor(expression))
        return _sign(is_negative=term.coefficient < 0, is_first=is_first) + _THIN_SPACE.join(factors)

    def _symbol(self, name: str) -> str:
        """Return a name, with a subscript if it is a derivative or a map's next state."""
        variables = self.variables
        if variables.discrete and name in variables.lhs:
            return f"<msub>{_identifier(name.removesuffix('_next'))}<mtext>next</mtext></msub>"
        state_derivative = variables.state_derivative(name)
        if state_derivative is None or not any(state_derivative[1]):
            return _identifier(name)
        state, orders = state_derivative
        axes = (_identifier(axis) * order for axis, order in zip(variables.short_subscripts, orders))
        return f"<msub>{_identifier(variables.states[state])}{_row(*axes)}</msub>"

    def _sum(self, x: Expr) -> str:
        """Return a sum with its positive parts first."""
        pieces: list[str] = []
        for part in sorted(x.as_ordered_terms(), key=lambda part: part.could_extract_minus_sign()):
            is_negative = part.could_extract_minus_sign()
            sign = _sign(is_negative=is_negative, is_first=not pieces)
            pieces.append(sign + self(-part if is_negative else part))
        return _row(*pieces)

    def _factor(self, x: Expr) -> str:
        """Return a factor of a product: a Laplacian as ∇², and any other sum or negative in parentheses."""
        if x in self.state_by_laplacian:
            return _row("<msup><mi>∇</mi><mn>2</mn></msup>", _identifier(self.state_by_laplacian[x]))
        return _enclosed(self(x)) if x.is_Add or x.could_extract_minus_sign() else self(x)

    def _power(self, x: Expr) -> str:
        if x.exp == sympy.S.Half:
            return f"<msqrt>{self(x.base)}</msqrt>"
        base = self(x.base) if x.base.is_Atom else _enclosed(self(x.base))
        return f"<msup>{base}{self(x.exp)}</msup>"

    def _function(self, x: Expr) -> str:
        if isinstance(x, sympy.Abs):
            return _enclosed(self(x.args[0]), "|", "|")
        return _row(f"<mi>{x.func.__name__}</mi>", _enclosed(self(x.args[0])))


def _formula(lhs: str, summands: list[str]) -> Markup:
    """Return an equation with an element for each summand, since a browser breaks no line inside one."""
    pieces = [f"{lhs}<mo>=</mo>{summands[0]}", *summands[1:]]
    return Markup("<wbr>".join(f'<math displaystyle="true">{piece}</math>' for piece in pieces))


def _row(*parts: str) -> str:
    return f"<mrow>{''.join(parts)}</mrow>"


def _enclosed(inside: str, opening: str = "(", closing: str = ")") -> str:
    return _row(f"<mo>{opening}</mo>", inside, f"<mo>{closing}</mo>")


def _sign(*, is_negative: bool, is_first: bool) -> str:
    """Return the sign before a summand. A first one that is positive has none."""
    if is_first:
        return '<mo form="prefix">−</mo>' if is_negative else ""
    return f'<mo form="infix">{"−" if is_negative else "+"}</mo>'


def _identifier(name: str) -> str:
    """Return a name, or the Greek letter that it spells."""
    if GREEK.fullmatch(name):
        case = "CAPITAL" if name[0].isupper() else "SMALL"
        letter = name.upper().replace("LAMBDA", "LAMDA")  # as Unicode spells it
        name = unicodedata.lookup(f"GREEK {case} LETTER {letter}")
    return f"<mi>{html.escape(name)}</mi>"


def _number(text: str) -> str:
    """Return a number that is given as text like `(1.2 ± 0.3)e-5`."""
    digits, _, power = text.partition("e")
    mantissa = re.sub(r"[\d.]+", r"<mn>\g<0></mn>", digits)
    mantissa = re.sub("[()±]", lambda match: f'<mo stretchy="false">{match[0]}</mo>', mantissa)
    if not power:
        return _row(mantissa)
    exponent = str(int(power)).replace("-", "−")
    return _row(mantissa, f"<mo>×</mo><msup><mn>10</mn><mn>{exponent}</mn></msup>")
