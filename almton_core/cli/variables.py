"""Which words of a formula are its variables, and in what order."""

import re
from collections.abc import Collection, Sequence
from itertools import pairwise

from almton_core.cli.console import InputError
from almton_core.cli.expression import CONSTANTS, FUNCTIONS
from almton_core.cli.tokens import FormulaError, Token
from almton_core.views.names import natural_order

# Short words that are names in their own right, even beside x, m or n.
GREEK = frozenset({"mu", "nu", "xi", "eta", "phi", "chi", "psi", "rho", "tau", "beta", "zeta", "theta"})
NUMBERED_LETTER = re.compile(r"[^\W\d_]_?[0-9]+")
# Products typed without * are short, and the search for factors is quadratic in the length.
LONGEST_PRODUCT = 24


def find_variables(text: str, tokens: Sequence[Token], declared: Sequence[str] | None) -> tuple[str, ...]:
    """The declared names in their own order, or else the formula's names in natural order."""
    words: dict[str, Token] = {}
    for token, following in pairwise(tokens):
        # The parser has its own message for an unknown function.
        if token.kind == "name" and token.text not in FUNCTIONS and following.text != "(":
            words.setdefault(token.text, token)
    names = [word for word in words if word not in CONSTANTS]

    if declared is not None:
        for name in names:
            if name not in declared:
                hint = _product_hint(name, declared) or f"Give {name} a value too."
                problem = f"{name} is not among the variables named ({', '.join(declared)}). {hint}"
                raise FormulaError(problem, text, words[name].start)
        mentioned = {token.text for token in tokens}
        for name in declared:
            if name in FUNCTIONS:
                raise InputError(f"{name} is a function, so it cannot name a variable.")
            if name not in mentioned:
                raise InputError(f"{name} is given a value, but is not in the formula.")
        return tuple(declared)

    for name in names:
        if hint := _product_hint(name, words):
            problem = f"{name} could be one variable or several things. {hint}"
            problem += f" If it is one variable, name them all, as in --x0 {name}=1,..."
            raise FormulaError(problem, text, words[name].start)
    if "e" in words and "d" in words:
        problem = (
            "Beside d, e could be a variable or Euler's number. Write exp(1) for the number, "
            "or name the variables, as in --x0 d=1,e=2,..."
        )
        raise FormulaError(problem, text, words["e"].start)
    return tuple(sorted(names, key=natural_order))


def _product_hint(word: str, others: Collection[str]) -> str:
    """How to write the product or call that `word` may have been meant as. Empty if there is none."""
    if word in GREEK or len(word) > LONGEST_PRODUCT:
        return ""
    if len(word) == 2 and word.isalpha() and any(letter in others for letter in word):
        factors = list(word)
    else:
        factors = _factors(word, others)
    if not factors:
        return ""
    if factors[0] in FUNCTIONS:
        return f"Write {factors[0]}({'*'.join(factors[1:])}) for the function."
    return f"Write {'*'.join(factors)} for a product."


def _factors(word: str, others: Collection[str]) -> list[str]:
    """`word` cut into two or more things that have a meaning alone, or an empty list."""

    def has_meaning(piece: str) -> bool:
        known = piece in others or piece in FUNCTIONS or piece in CONSTANTS or piece in ("x", "y", "z")
        return piece != word and (known or NUMBERED_LETTER.fullmatch(piece) is not None)

    cuts: dict[int, list[str]] = {0: []}
    for end in range(1, len(word) + 1):
        for start in list(cuts):
            if has_meaning(word[start:end]):
                cuts[end] = [*cuts[start], word[start:end]]
                break
    return cuts.get(len(word), [])
