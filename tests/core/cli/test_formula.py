import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from almton_core.cli.console import InputError
from almton_core.cli.expression import FUNCTIONS
from almton_core.cli.formula import MAX_DEPTH, parse_formula, parse_number
from almton_core.cli.tokens import MAX_LENGTH, FormulaError

X, Y = 0.7, 1.9
seeded = settings(max_examples=300, derandomize=True, deadline=None, database=None)


def value(text):
    formula = parse_formula(text)
    return formula(np.array([{"x": X, "y": Y}[name] for name in formula.variables]))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("(1-x)^2 + 100*(y-x^2)^2", (1 - X) ** 2 + 100 * (Y - X**2) ** 2),
        ("x**2 - ln(y) + log(x)", X**2 - math.log(Y) + math.log(X)),
        ("2x + 3 y - 2pi", 2 * X + 3 * Y - 2 * math.pi),
        ("2(x+1)(y-1)x", 2 * (X + 1) * (Y - 1) * X),
        ("x y", X * Y),
        ("3x^2y^3", 3 * X**2 * Y**3),
        ("x^2(y+1)", X**2 * (Y + 1)),
        ("e^x sin(y)", math.exp(X) * math.sin(Y)),
        ("2sin(x)cos(y)", 2 * math.sin(X) * math.cos(Y)),
        ("sin(x)^2", math.sin(X) ** 2),
        ("pi(x+1)", math.pi * (X + 1)),
        ("-x^2", -(X**2)),
        ("2^-x", 2**-X),
        ("e^-x^2", math.exp(-(X**2))),
        ("y^3^2", Y**9),
        ("x^1/2", X / 2),
        ("x/y/2", X / Y / 2),
        ("1/2*x", X / 2),
        ("x-y-1", X - Y - 1),
        ("x--y", X + Y),
        ("x -y", X - Y),
        ("x*-y", -X * Y),
        ("2e3x", 2000 * X),
        ("2e-3x", 0.002 * X),
        ("2e-x", 2 * math.e - X),
        ("2e^x", 2 * math.exp(X)),
        ("2exp(x)", 2 * math.exp(X)),
        (".5x + 2.y", 0.5 * X + 2 * Y),
        ("x² + y⁻¹ − 2·x × y ÷ π", X**2 + 1 / Y - 2 * X * Y / math.pi),
        ("x²y¹⁰", X**2 * Y**10),
        ("1e−2\u00a0𝑥\n– y", 0.01 * X - Y),
        ("max(0, x-y) + atan2(y, x)", math.atan2(Y, X)),
    ],
)
def test_reads_formulas_as_people_type_them(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    ("marked", "advice"),
    [
        ("x^2 + y^2 + @xy", "x*y"),
        ("(@xy-1)^2", "x*y"),
        ("x^2 + @kx", "k*x"),
        ("@x1x2", "x1*x2"),
        ("sin(2@pix)", "pi*x"),
        ("@sinx", "sin(x)"),
        ("@xe^x", "x*e"),
        ("a+b+c+d+@e", "Euler"),
        ("1/2@x", "a/(b*c)"),
        ("1/2 @(x+1)", "a/(b*c)"),
        ("e^2@x", "exponent ends"),
        ("e^-2@x", "exponent ends"),
        ("sin @x", "sin(x)"),
        ("sin@^2(x)", "sin(x)^2"),
        ("sin@²(x)", "sin(x)^2"),
        ("@x(y+1)", "x*(...)"),
        ("@Sin(x)", "Did you mean sin?"),
        ("@log(x, 2)", "one argument"),
        ("@sin(1,5x)", "decimals with a point"),
        ("1@,5x", "1.5"),
        ("(x-1@,5)^2", "1.5"),
        ("x @2", "operator is missing"),
        ("1 @000x", "operator is missing"),
        ("1.2@.3x", "operator is missing"),
        ("x²@^3", "brackets"),
        ("@(x+1", "never closed"),
        ("x+1@)", "closes nothing"),
        ("x+@", "formula ends"),
        ("@", "formula ends"),
        ("x*@/y", "found '/'"),
        ("x@[0]^2", "x1, x2"),
        ("@|x|", "abs(x)"),
        ("f(x) @= x^2", "only the expression"),
        ("np@.sin(x)", "without a prefix"),
        ("x@½", "cannot contain"),
        ("x + 9^9@^9^9", "too large"),
        ("x + @sqrt(-1)", "not a real number"),
        ("x@/(1-1)", "divides by zero"),
        ("@1e999x", "range"),
        ("@1e-999x", "range"),
        ("@__import__('os').getcwd()", "cannot contain"),
    ],
)
def test_points_at_what_it_will_not_guess(marked, advice):
    with pytest.raises(FormulaError) as caught:
        parse_formula(marked.replace("@", ""))
    problem, shown, caret = str(caught.value).split("\n")
    assert advice in problem
    assert shown[2:] == marked.replace("@", "")
    assert caret[2:].index("^") == marked.index("@")


def test_the_caret_stays_on_its_place_in_a_long_formula():
    with pytest.raises(FormulaError) as caught:
        parse_formula("x +\t" * 500 + "$" + "+x" * 500)
    _, shown, caret = str(caught.value).split("\n")
    assert len(shown) < 80
    assert shown[caret.index("^")] == "$"


@pytest.mark.parametrize(
    ("text", "variables"),
    [
        ("x10 + x2 + x1", ("x1", "x2", "x10")),
        ("y + B + a + x_1", ("a", "B", "x_1", "y")),
        ("rate*mass + a + theta + xi + x", ("a", "mass", "rate", "theta", "x", "xi")),
        ("x₂ + x1 + α", ("x1", "x2", "α")),
        ("e^x + pi", ("x",)),
    ],
)
def test_variables_are_in_natural_order(text, variables):
    assert parse_formula(text).variables == variables


def test_naming_the_variables_settles_their_order_and_meaning():
    formula = parse_formula("xy - 2x + 10e + 100pi", ["x", "xy", "pi", "e"])
    assert formula(np.array([1.0, 5.0, 2.0, 3.0])) == 5 - 2 + 30 + 200


@pytest.mark.parametrize(
    ("text", "names", "advice"),
    [
        ("x + y + xy", "xy", r"x\*y"),
        ("x + z", "x", "Give z"),
        ("x", "xy", "y is given"),
        ("x", ["x", "sin"], "function"),
    ],
)
def test_names_must_match_the_formula(text, names, advice):
    with pytest.raises(InputError, match=advice):
        parse_formula(text, list(names))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_is_the_one_of_its_name(name):
    known = {"ln": math.log, "abs": abs, "max": max, "min": min}
    reference = known.get(name) or getattr(math, name.replace("arc", "a"))
    operands = (
        {"y": Y} if name.endswith("cosh") else {"x": X, "y": Y} if FUNCTIONS[name].nin == 2 else {"x": X}
    )
    assert value(f"{name}({','.join(operands)})") == pytest.approx(reference(*operands.values()), rel=1e-14)


@pytest.mark.parametrize(("opening", "closing"), [("(", ")"), ("-2*sin(1+", ")"), ("1^", "")])
def test_nesting_is_limited(opening, closing):
    deepest = parse_formula(opening * MAX_DEPTH + "x" + closing * MAX_DEPTH)
    assert np.isfinite(pickle.loads(pickle.dumps(deepest))(np.ones(1)))
    for depth in (MAX_DEPTH + 1, 900):
        with pytest.raises(FormulaError, match=f"at most {MAX_DEPTH} deep"):
            parse_formula(opening * depth + "x" + closing * depth)


def test_length_is_limited_and_does_not_count_as_depth():
    terms = MAX_LENGTH // 2
    assert value("+x" * terms) == pytest.approx(terms * X)
    assert value("-" * (MAX_LENGTH - 1) + "x") == -X
    assert len(parse_formula("x" + "1" * (MAX_LENGTH - 1)).variables) == 1
    with pytest.raises(InputError, match="limit is 10,000"):
        parse_formula("+x" * terms + " ")


def test_a_number_may_be_a_constant_formula():
    assert parse_number("−pi/2") == -math.pi / 2
    for text in ("nan", "inf", "x"):
        with pytest.raises(FormulaError, match="finite number"):
            parse_number(text)


# A tree is (text, precedence, value). Brackets are written only where the grammar needs them.
SUM, PRODUCT, SIGNED, POWER, ATOM = range(5)
BINARY = {
    "+": (np.add, SUM, SUM, PRODUCT),
    "-": (np.subtract, SUM, SUM, PRODUCT),
    "−": (np.subtract, SUM, SUM, PRODUCT),
    "*": (np.multiply, PRODUCT, PRODUCT, SIGNED),
    "/": (np.divide, PRODUCT, PRODUCT, SIGNED),
    "^": (np.power, POWER, ATOM, SIGNED),
    "**": (np.power, POWER, ATOM, SIGNED),
}


def written(tree, least):
    return tree[0] if tree[1] >= least else f"({tree[0]})"


def combined(symbol, left, right, space):
    function, precedence, left_least, right_least = BINARY[symbol]
    with np.errstate(all="ignore"):
        result = function(left[2], right[2])
    # NaN marks a tree with a part that is not finite, and 1^NaN must not hide it.
    result = result if np.isfinite([left[2], right[2], result]).all() else math.nan
    return space.join([written(left, left_least), symbol, written(right, right_least)]), precedence, result


def grown(trees):
    return st.one_of(
        st.builds(combined, st.sampled_from(list(BINARY)), trees, trees, st.sampled_from(["", " "])),
        trees.map(lambda tree: ("-" + written(tree, SIGNED), SIGNED, -tree[2])),
        trees.map(lambda tree: (f"sin({tree[0]})", ATOM, np.sin(tree[2]))),
    )


leaves = st.sampled_from([("x", ATOM, X), ("y", ATOM, Y), ("pi", ATOM, math.pi), ("2x", PRODUCT, 2 * X)])
numbers = st.floats(1e-7, 5.0).map(lambda number: (repr(number), ATOM, number))
trees = st.recursive(leaves | numbers, grown, max_leaves=12)


@seeded
@given(trees.filter(lambda tree: np.isfinite(tree[2])))
def test_a_printed_tree_reads_back_to_its_value(tree):
    assert value(tree[0]) == pytest.approx(tree[2], rel=1e-6, abs=1e-12)


pieces = st.sampled_from([*"xye()+-*/^,. 0129²⁻−π", "sin", "max", "**", "1e308"])


@seeded
@given(st.text(max_size=30) | st.lists(pieces, max_size=14).map("".join))
def test_any_text_gives_a_formula_or_a_message(text):
    try:
        formula = parse_formula(text)
    except FormulaError as error:
        position = error.position
    else:
        position = 0
        with np.errstate(all="ignore"):
            assert isinstance(formula(np.full(len(formula.variables), X)), float)
    assert 0 <= position <= len(text)
