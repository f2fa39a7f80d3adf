"""A model's equations and priors in LaTeX, with no command that MathJax or KaTeX lacks.

A row is one line of an `aligned` environment, with one `&`.
"""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence

from bayesmort.likelihoods import Likelihood, look_up_likelihood
from bayesmort.priors import Prior

_GREEK = {
    "alpha", "beta", "gamma", "delta", "epsilon", "eta", "theta", "kappa", "lambda", "mu", "nu",
    "rho", "sigma", "tau", "phi", "psi", "omega",
}  # fmt: skip
# The last word of a parameter's name says what kind of number it is.
_KINDS = {"sd": r"\sigma", "sigma": r"\sigma", "length": r"\ell", "mean": r"\mu"}
_KINDS |= {"drift": r"\delta", "degrees of freedom": r"\nu"}
_OPERATORS = {name: f"\\{name}" for name in ("log", "ln", "exp", "max", "min", "sum")}
_OPERATORS |= {name: rf"\operatorname{{{name}}}" for name in ("logit", "probit", "cloglog", "var")}
_PHRASES = {"mean x": r"\bar{x}", "mean year": r"\bar{t}", "<=": r"\le", ">=": r"\ge"}
_TOKEN = re.compile(r"mean x\b|mean year\b|[<>]=|[A-Za-z][A-Za-z0-9_]*|[0-9.]+|\S")
# Inside \text, MathJax prints a backslash as it stands, so these are set as mathematics.
_SPECIAL = {char: f"\\{char}" for char in "&%$#_{}"}
_SPECIAL |= {"\\": r"\backslash ", "~": r"\sim ", "^": r"\wedge ", "<": "<", ">": ">", "|": "|"}
# The letters that an article's page has room for beside the left-hand sides.
_ROW_WIDTH = 54
_NORMAL_KINDS = ("Normal", "LogNormal", "HalfNormal", "TruncatedNormal")


class Latex(str):
    """LaTeX source, which a notebook shows typeset."""

    __slots__ = ()

    def _repr_latex_(self) -> str:
        return f"$$\n{self}\n$$"


def aligned(rows: Iterable[str]) -> Latex:
    """The rows as one environment, for use inside display mathematics."""
    return Latex("\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}")


def text(words: str) -> str:
    """Words inside mathematics. Nothing in them is read as a command."""
    words = re.sub(r'"([^"]*)"', r"“\1”", " ".join(words.splitlines()))
    pieces = re.split(f"([{re.escape(''.join(_SPECIAL))}])", words)
    return "".join(_SPECIAL.get(piece, rf"\text{{{piece}}}") for piece in pieces if piece)


def number(value: float) -> str:
    """Four significant digits."""
    mantissa, _, exponent = f"{value:.4g}".partition("e")
    return rf"{mantissa} \times 10^{{{int(exponent)}}}" if exponent else mantissa


def symbol(name: str) -> str:
    r"""The symbol of a parameter: "gamma_sd" is \sigma_{\gamma}. A "scaled" one has a tilde."""
    name = name.replace("degrees_of_freedom", "degrees of freedom")
    words = [word for word in name.split("_") if word]
    is_scaled = "scaled" in words and len(words) > 1
    if is_scaled:
        words.remove("scaled")
    greek = [word for word in words if word.rstrip("0123456789") in _GREEK]
    if len(words) > 1 and words[-1] in _KINDS:
        head, qualifiers = _KINDS[words[-1]], words[:-1]
    elif greek:
        head, qualifiers = _word(greek[0]), [word for word in words if word != greek[0]]
    else:
        head, qualifiers = _word(" ".join(words)), []
    if is_scaled:
        head = rf"\tilde{{{head}}}"
    if not qualifiers:
        return head
    return head + "_{" + r"\,".join(map(_word, qualifiers)) + "}"


def _word(word: str) -> str:
    stem = word.rstrip("0123456789")
    digits = word[len(stem) :]
    if stem in _GREEK:
        return rf"{{\{stem}^{{({digits})}}}}" if digits else f"\\{stem}"
    if len(stem) == 1 and stem.isascii() and stem.isalpha():
        return f"{{{stem}_{{{digits}}}}}" if digits else stem
    return text(word)


def formula(plain: str) -> str:
    """Mathematics from the notation of `print(model)`, such as "log m(x) = alpha(x) + b x^2"."""
    parts: list[str] = []
    closers: list[str] = []
    tokens = _TOKEN.findall(plain)
    for before, token, after in zip(["", *tokens], tokens, [*tokens[1:], ""], strict=False):
        if token == "(":
            parts.append("{" if before == "^" and parts[-1] == "{}^" else "(")
            closers.append("}" if parts[-1] == "{" else ")")
        elif token == ")":
            parts.append(closers.pop() if closers else ")")
        elif token == "^" and (after == "(" or after[:1].isalnum()):
            parts.append("{}^")
        else:
            piece = _token(token)
            parts.append(f"{{{piece}}}" if parts[-1:] == ["{}^"] else piece)
        ends_a_factor = token[-1].isalnum() or token == ")"
        if ends_a_factor and after[:1].isalpha() and token.partition("_")[0] not in _OPERATORS:
            parts.append(r"\,")
    parts += [closer for closer in closers if closer == "}"]
    return " ".join(parts)


def _token(token: str) -> str:
    head, _, index = token.partition("_")
    if token in _PHRASES or token in _OPERATORS:
        return (_PHRASES | _OPERATORS)[token]
    if index.isalnum() and (head == "sum" or len(index) == 1):
        return rf"\sum_{{{index}}}" if head == "sum" else f"{{{symbol(head)}}}_{{{index}}}"
    if token[0].isascii() and token[0].isalpha():
        return symbol(token)
    return token if re.fullmatch(r"[0-9.]+|[-+*/=,;:<>]", token) else text(token)


def equation_rows(plain: str) -> list[str]:
    """An equation in that notation, aligned at its first sign and broken where it is long."""
    left, sign, right = plain.partition(" = ")
    if not sign:
        return [f"& {formula(plain)}"]
    terms, pending = [], ""
    for piece in right.split(" + "):
        pending = f"{pending} + {piece}" if pending else piece
        if pending.count("(") <= pending.count(")"):
            terms.append(formula(pending))
            pending = ""
    return sum_rows(formula(left), [*terms, formula(pending)] if pending else terms)


def sum_rows(left: str, terms: Sequence[str], opening: str = "= ") -> list[str]:
    """The left side, the `opening` and the sum of the terms, in rows that fit a page."""
    rows = [opening]
    for number, term in enumerate(terms):
        added = f" + {term}" if number else term
        if _width(rows[-1] + added) > _ROW_WIDTH:
            rows[-1] = rows[-1].removesuffix(r"\ ")
            rows.append(r"\qquad " + added.lstrip())
        else:
            rows[-1] += added
    return [f"{left} &{rows[0]}", *(f"&{row}" for row in rows[1:])]


def _width(written: str) -> int:
    """Roughly, in letters. A command counts as one, and its spaces as the room around a sign."""
    written = re.sub(r"\\(text|mathrm|operatorname|bar|big[lr])\b|[{}^_]", "", written)
    return len(re.sub(r"\\([a-zA-Z]+|.)", "x", written.replace(r"\qquad", "xxxx")))


def text_rows(label: str, words: str) -> list[str]:
    """A labelled statement in words, wrapped to fit a page."""
    lines = [part for line in words.splitlines() for part in textwrap.wrap(line, _ROW_WIDTH)]
    labels = [text(f"{label}:") if label else "", *[""] * len(lines)]
    return [rf"{left} &\quad {text(line)}" for left, line in zip(labels, lines, strict=False)]


def deaths_row(likelihood: str | Likelihood) -> str:
    """The distribution of the deaths D, given the exposure E and the rate m."""
    family = look_up_likelihood(likelihood)
    return rf"D &\sim {family.latex or text(family.description)}"


def prior_rows(priors: Mapping[str, Prior]) -> list[str]:
    """A row for each prior. The second parameter of a normal is its variance."""
    rows = []
    for name, prior in priors.items():
        if type(prior) is not Prior:
            first, *later = text_rows("", str(prior))
            rows += [symbol(name) + first.replace(r"&\quad", r"&\sim", 1), *later]
            continue
        arguments = []
        for parameter, value in prior.parameters.items():
            is_squared = parameter == "sigma" and prior.distribution in _NORMAL_KINDS
            written = number(value)
            if is_squared:
                written = f"({written})^2" if "^" in written else f"{written}^2"
            arguments.append(written)
        listed = r",\ ".join(arguments)
        rows.append(rf"{symbol(name)} &\sim \operatorname{{{prior.distribution}}}({listed})")
    return rows
