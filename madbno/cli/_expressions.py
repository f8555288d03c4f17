"""Formulas in x, y and z. Python parses them, and they are worked out here, node by node."""

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from madbno._arrays import Array

_LONGEST = 2000

_CONSTANTS = {"pi": np.pi, "e": np.e}
_PLAIN = "sin cos tan sinh cosh tanh exp log log10 sqrt abs sign hypot arcsin arccos arctan arctan2"
_FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in _PLAIN.split()},
    **{name.replace("arc", "a"): getattr(np, name) for name in _PLAIN.split()},
    "min": np.minimum,
    "max": np.maximum,
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
_COMPARISONS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}


def formula(text: str, dim: int, is_vector: bool = False) -> Any:
    """A number, or a function of points. If it `is_vector`, commas may part its components."""
    try:
        if len(text) > _LONGEST:
            raise ValueError(f"it is longer than {_LONGEST} characters")
        tree = ast.parse(text.strip().replace("^", "**"), mode="eval").body
        terms = tree.elts if is_vector and isinstance(tree, ast.Tuple) else [tree]
        with np.errstate(all="ignore"):
            ones = dict(zip("xyz", np.ones((dim, 1)), strict=False))
            values = [_value(term, ones) for term in terms]
    except (
        MemoryError,
        OverflowError,
        RecursionError,
        SyntaxError,
        TypeError,
        ValueError,
    ) as cause:
        reason = cause.msg if isinstance(cause, SyntaxError) else str(cause) or "it is too deep"
        raise ValueError(f"cannot read the expression {text[:60]!r}: {reason}") from None
    if not any(map(np.ndim, values)):
        return values[0].item() if len(values) == 1 else np.array(values)

    def function(points: Array) -> Any:
        with np.errstate(all="ignore"):  # The solver names the point of any NaN.
            found = [_value(term, dict(zip("xyz", points.T, strict=False))) for term in terms]
        return found[0] if len(found) == 1 else np.stack(np.broadcast_arrays(*found), axis=-1)

    return function


def predicate(text: str, dim: int) -> Callable[[Array], Array]:
    """Comparisons of formulas by < or >, joined by &."""
    tests: list[tuple[Any, Any, Any]] = []
    for test in text.split("&"):
        if len(terms := re.split(r"([<>]=?)", test)) < 3:
            raise ValueError(f"cannot read the test {test.strip()[:60]!r}: it needs a < or a >")
        values = [formula(term, dim) for term in terms[::2]]
        tests += zip(map(_COMPARISONS.__getitem__, terms[1::2]), values, values[1:], strict=False)

    def holds(x: Array) -> Array:
        found = np.ones(len(x), bool)
        for compare, *sides in tests:
            found &= compare(*(side(x) if callable(side) else side for side in sides))
        return found

    return holds


def vector(text: str, dim: int, flag: str) -> list[Any]:
    """Numbers that are parted by commas."""
    if len(words := text.split(",")) != dim:
        raise ValueError(f"{flag} needs {dim} numbers with commas between them, not {text!r}")
    return [formula(word, 0) for word in words]


def _value(node: ast.expr, variables: dict[str, Array]) -> Any:
    if isinstance(node, ast.Constant) and type(node.value) in (int, float, complex):
        number: Any = node.value
        return np.complex128(number) if isinstance(number, complex) else np.float64(number)
    if isinstance(node, ast.Name):
        if node.id in variables:
            return variables[node.id]
        if node.id in _CONSTANTS:
            return np.float64(_CONSTANTS[node.id])
        raise ValueError(f"{node.id} is none of {', '.join([*variables, *_CONSTANTS])}")
    if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
        return _OPERATORS[type(node.op)](
            _value(node.left, variables), _value(node.right, variables)
        )
    if isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
        return _OPERATORS[type(node.op)](_value(node.operand, variables))
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not node.keywords:
        if (function := _FUNCTIONS.get(node.func.id)) is None:
            raise ValueError(f"{node.func.id} is none of the functions {', '.join(_FUNCTIONS)}")
        if len(node.args) != function.nin:
            raise ValueError(
                f"{node.func.id} has {len(node.args)} arguments, and takes {function.nin}"
            )
        return function(*(_value(argument, variables) for argument in node.args))
    raise ValueError("it may hold only numbers, names, functions and + - * / ^")
