"""Formulas. They are parsed into a list of array operations, and never executed as Python."""

import ast
import re
import warnings
from collections.abc import Callable, Collection
from functools import reduce
from itertools import accumulate, pairwise
from typing import Any, cast

import numpy as np

from caffe_fem.errors import InputError
from caffe_fem.messages import listed, nearest, quoted
from caffe_fem.parameters.fields import Array, Variables

LONGEST = 4000  # characters
DEEPEST = 40  # brackets within brackets
MOST_OPERATIONS = 500

VARIABLES = ("x", "y", "z", "depth", "thickness", "t", "T", "d")
Operation = Callable[..., Any]
Instruction = np.float64 | str | tuple[Operation, int]  # a number, a variable, or a call


def _keeping_nan(operation: Operation) -> Operation:
    """NumPy's comparisons, and 1 ** NaN, would turn a NaN into a number."""
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, operation(a, b))


def _where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, chosen, otherwise))


def _all(*conditions: Any) -> Any:
    return reduce(lambda a, b: _where(a, _where(b, 1.0, 0.0), 0.0), conditions)


def _any(*conditions: Any) -> Any:
    return reduce(lambda a, b: _where(a, 1.0, _where(b, 1.0, 0.0)), conditions)


_OPERATORS: dict[type, Operation] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.mod,
    ast.Pow: _keeping_nan(np.power),
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: lambda condition: _where(condition, 0.0, 1.0),
    ast.And: _all,
    ast.Or: _any,
    ast.Lt: _keeping_nan(np.less),
    ast.LtE: _keeping_nan(np.less_equal),
    ast.Gt: _keeping_nan(np.greater),
    ast.GtE: _keeping_nan(np.greater_equal),
    ast.Eq: _keeping_nan(np.equal),
    ast.NotEq: _keeping_nan(np.not_equal),
}
# Each function with its number of arguments; None stands for two or more.
FUNCTIONS: dict[str, tuple[Operation, int | None]] = {
    "where": (_where, 3),
    "min": (lambda *values: reduce(np.minimum, values), None),
    "max": (lambda *values: reduce(np.maximum, values), None),
    **{
        name: (getattr(np, name), 1)
        for name in ("abs", "sqrt", "exp", "log", "sin", "cos", "tan", "tanh")
    },
}
_ALLOWED = f"use numbers, + - * / % **, comparisons, and the functions {', '.join(FUNCTIONS)}"
_CURES = {"^": "write a power as **", "&": "write `and`", "|": "write `or`"}
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00d7": "*"})


class Formula:
    """A field given as text. `names` holds the variables that it reads."""

    def __init__(self, text: str, variables: Collection[str] = VARIABLES) -> None:
        self.text = text
        self._program = _compiled(_parsed(text), variables)
        self.names = frozenset(step for step in self._program if isinstance(step, str))

    def __call__(self, at: Variables) -> Array:
        stack: list[Any] = []
        # The branch that `where` drops may hold anything; the caller checks the result.
        with np.errstate(all="ignore"):
            for step in self._program:
                if isinstance(step, tuple):
                    operation, count = step
                    stack[-count:] = [operation(*stack[-count:])]
                else:
                    stack.append(np.asarray(at[step], float) if isinstance(step, str) else step)
        return np.asarray(stack[0])

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"


def _parsed(text: str) -> ast.expr:
    if len(text) > LONGEST:
        raise InputError(f"the formula is over the limit of {LONGEST} characters; use a table")
    text = " ".join(text.translate(_TYPOGRAPHY).split())
    if stray := re.search(r"[^\w .,+\-*/%()<>=!]", text, re.ASCII):
        cure = _CURES.get(stray[0], _ALLOWED)
        raise InputError(f"the formula {quoted(text)} cannot hold {stray[0]!r}; {cure}")
    if max(accumulate((letter == "(") - (letter == ")") for letter in text), default=0) > DEEPEST:
        raise InputError(f"the formula nests brackets over the limit of {DEEPEST}; simplify it")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(text, mode="eval").body
    except (RecursionError, MemoryError):
        raise _too_costly() from None
    except (SyntaxError, ValueError):
        cure = "put an operator between any two values, as in 2 * x"
        if text.count("(") != text.count(")"):
            cure = "its brackets do not pair up"
        raise InputError(f"the formula {quoted(text)} cannot be read; {cure}") from None


def _too_costly() -> InputError:
    return InputError(f"the formula is over the limit of {MOST_OPERATIONS} operations; use a table")


def _compiled(tree: ast.expr, variables: Collection[str]) -> list[Instruction]:
    """Put the tree in postfix order, without recursion: a long sum is a deep tree."""
    program: list[Instruction] = []
    pending, operations = [tree], 0
    while pending:
        node = pending.pop()
        if isinstance(node, ast.Name):
            program.append(_named(node.id, variables))
        elif isinstance(node, ast.Constant) and type(node.value) in (int, float):
            number = cast(float, node.value)
            program.append(np.float64(number if number < 1e308 else np.inf))
        else:
            operation, operands = _call(node)
            operations += max(len(operands) - 1, 1)
            if operations > MOST_OPERATIONS:
                raise _too_costly()
            program.append((operation, len(operands)))
            pending.extend(operands)
    return program[::-1]


def _named(name: str, variables: Collection[str]) -> Instruction:
    if name == "pi":
        return np.float64(np.pi)
    if name in variables:
        return name
    own = [known for known in variables if known not in VARIABLES]
    usable = listed([*(known for known in VARIABLES if known in variables), *own, "pi"])
    if name in FUNCTIONS:
        raise InputError(f"{name} is a function; write {name}(...)")
    if name in VARIABLES:
        raise InputError(f"{name} has no meaning here; the formula may use {usable}")
    if name.lower() in ("nan", "inf"):
        raise InputError(f"the formula holds {name}; give a finite value")
    close = nearest(name, [*variables, "pi"])
    guess = f"did you mean {close}? The" if close else "the"
    raise InputError(f"unknown name {quoted(name)}; {guess} formula may use {usable}")


def _call(node: ast.expr) -> tuple[Operation, list[ast.expr]]:
    match node:
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)], [left, right]
        case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)], [operand]
        case ast.BoolOp(operator, values):
            return _OPERATORS[type(operator)], values
        case ast.Compare(left, [operator], [right]) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)], [left, right]
        case ast.Compare(left, operators, others) if len(operators) > 1:
            links = zip(operators, pairwise([left, *others]), strict=True)
            return _all, [ast.Compare(a, [operator], [b]) for operator, (a, b) in links]
        case ast.Call(ast.Name(name), arguments, []):
            return _function(name, len(arguments)), arguments
        case ast.Tuple():
            raise InputError("the formula holds a stray comma; write decimals with a point")
        case ast.IfExp():
            raise InputError("a formula cannot hold `if`; write where(condition, a, b)")
    raise InputError(f"the formula holds something other than arithmetic; {_ALLOWED}")


def _function(name: str, given: int) -> Operation:
    if name not in FUNCTIONS:
        close = "log" if name == "ln" else nearest(name, FUNCTIONS, cutoff=0.8)
        guess = f"did you mean {close}? The" if close else "the"
        raise InputError(
            f"unknown function {quoted(name)}; {guess} functions are {listed(FUNCTIONS)}"
        )
    operation, count = FUNCTIONS[name]
    if given != count and (count or given < 2):
        wanted = {1: "one argument", 3: "a condition and two values"}.get(count or 0, "two or more")
        raise InputError(f"{name} takes {wanted}, not {given}")
    return operation
