import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from caffe_fem import InputError
from caffe_fem.case.formula import Formula

X = {"x": np.array([-1.0, 0.0, 4.0])}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x**2", [-1, 0, -16]),
        ("2**-1 + 7 / 2 + x % 3", [6, 4, 5]),
        ("where(x > 0, sqrt(x), log(2 - x) * 0)", [0, 0, 2]),
        ("-1 < x <= 4", [0, 1, 1]),
        ("(x > 0) - (x < 0)", [-1, 0, 1]),
        ("x < 0 or not x < 4", [1, 0, 1]),
        ("x > 0 and sqrt(x) > 1", [0, 0, 1]),
        ("min(x, 3, 2) + max(x, 0)", [-1, 0, 6]),
        ("\n  cos(pi * x)\n  \u2212 1", [-2, 0, 0]),
        ("+".join(["x"] * 500), [-500, 0, 2000]),
    ],
)
def test_values(text, expected):
    assert Formula(text)(X) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text", ["sqrt(x) > 0", "where(log(x) > 0, 1, 2)", "max(sqrt(x), 0)", "1**sqrt(x)"]
)
def test_a_nan_is_not_turned_into_a_number(text):
    assert math.isnan(Formula(text)(X)[0])


def test_names_are_the_variables_read():
    assert Formula("where(T > -10, 2 * d, pi)").names == {"T", "d"}


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("x^2", r"write a power as \*\*"),
        ("2x", "operator between"),
        ("(x + 1", "do not pair"),
        ("0,5 * x", "decimals with a point"),
        ("dept", "did you mean depth"),
        ("ln(x)", "did you mean log"),
        ("sin", "is a function"),
        ("sin(x, x)", "one argument"),
        ("max(x)", "two or more"),
        ("x # + 1", "cannot hold '#'"),
        ("1 if x else 2", "where"),
        ("__import__('os')", "cannot hold"),
        ("open(x)", "unknown function"),
        ("x.real", "other than arithmetic"),
        ("x is x", "other than arithmetic"),
        ("max(*x, 1)", "other than arithmetic"),
        ("1j", "other than arithmetic"),
        ("True", "other than arithmetic"),
        ("", "cannot be read"),
        ("x" + " " * 4000, "4000 characters"),
        ("(" * 41 + "x" + ")" * 41, "limit of 40"),
        ("-" * 3000 + "x", "500 operations"),
        ("x" + "**x" * 1200, "500 operations"),
        ("max(" + "x," * 600 + "x)", "500 operations"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, complaint):
    with pytest.raises(InputError, match=complaint):
        Formula(text)


@pytest.mark.parametrize("text", ["9**9**9**9", "1" + "0" * 3000, "0x" + "f" * 3900], ids=len)
def test_huge_numbers_overflow_at_once(text):
    assert Formula(text)({}) == math.inf


def _joined(inner):
    return st.one_of(
        st.tuples(inner, st.sampled_from(["+", "-", "*"]), inner).map(" ".join),
        st.tuples(st.sampled_from(["abs", "sin", "tanh", "-", ""]), inner).map(
            "{0[0]}({0[1]})".format
        ),
        st.tuples(st.sampled_from(["min", "max"]), inner, inner).map(
            "{0[0]}({0[1]}, {0[2]})".format
        ),
    )


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.recursive(st.sampled_from(["x", "2.5", "3", "pi", "1e-2"]), _joined, max_leaves=12))
def test_agrees_with_python(text):
    expected = eval(text, {**vars(math), "x": 0.7})
    assert Formula(text)({"x": np.array(0.7)}) == pytest.approx(expected, abs=1e-9)


_PIECES = "x T pi 1 0 2.5 1e999 ( ) , + - * / ** % < == and not if else lambda where( max( log( . ="


@settings(derandomize=True, deadline=None, max_examples=400)
@given(st.lists(st.sampled_from(_PIECES.split()) | st.text(max_size=2), max_size=8).map(" ".join))
def test_any_text_gives_numbers_or_one_message(text):
    try:
        formula = Formula(text)
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert formula(dict.fromkeys(formula.names, X["x"])).dtype == float
