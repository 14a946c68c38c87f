"""Parse a formula in ``t`` into a tree, which NumPy evaluates and which is written out as Stan.

The text is never run. Only numbers, names, arithmetic and the functions listed here get into a
tree, so a formula from a saved fit can do nothing else.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from scipy.special import expit

from bayesdeg.errors import listing

TIME = "t"
_TINY = 1e-100  # stands in for an argument of log, sqrt or a power that is not above 0
_LONGEST = 400  # characters
_DEEPEST = 40
_NAME = re.compile(r"[A-Za-z]([A-Za-z0-9_]*[A-Za-z0-9])?")
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}

# Each function in NumPy and in Stan. There is one {} for each argument.
FUNCTIONS: dict[str, tuple[Callable[..., Any], str]] = {
    "exp": (np.exp, "exp({})"),
    "expm1": (np.expm1, "expm1({})"),
    "log": (lambda x: np.log(np.maximum(x, _TINY)), f"log(fmax({{}}, {_TINY}))"),
    "log1p": (lambda x: np.log1p(np.maximum(x, 1e-15 - 1)), "log1p(fmax({}, 1e-15 - 1))"),
    "sqrt": (lambda x: np.sqrt(np.maximum(x, _TINY)), f"sqrt(fmax({{}}, {_TINY}))"),
    "logistic": (expit, "inv_logit({})"),
    "softplus": (lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))), "log1p_exp({})"),
    "tanh": (np.tanh, "tanh({})"),
    "sin": (np.sin, "sin({})"),
    "cos": (np.cos, "cos({})"),
    "min": (np.minimum, "fmin({}, {})"),
    "max": (np.maximum, "fmax({}, {})"),
}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "negative": np.negative,
}


@dataclass(frozen=True)
class Expression:
    """A "number", a "name", or an operator or function with its arguments."""

    kind: str
    arguments: tuple[Expression, ...] = ()
    number: float = 0.0
    name: str = ""

    def walk(self) -> Iterator[Expression]:
        """Yield this and every part of it, from left to right."""
        yield self
        for argument in self.arguments:
            yield from argument.walk()

    @property
    def names(self) -> list[str]:
        """Every name, as often as it occurs."""
        return [part.name for part in self.walk() if part.name]

    @property
    def is_whole(self) -> bool:
        """Whether it is a whole number, which can be a power of a negative one."""
        return self.kind == "number" and self.number.is_integer()

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """Evaluate with these values of the names."""
        if not self.arguments:
            return values[self.name] if self.name else self.number
        arguments = [argument(values) for argument in self.arguments]
        if self.kind == "**":
            base, power = arguments
            return np.power(base if self.arguments[1].is_whole else np.maximum(base, _TINY), power)
        return (_ARITHMETIC.get(self.kind) or FUNCTIONS[self.kind][0])(*arguments)

    def stan(self, vectors: Mapping[str, str]) -> str:
        """Write as Stan, in which each name is one of these vectors."""
        if not self.arguments:
            return vectors[self.name] if self.name else f"({self.number!r})"
        parts = [argument.stan(vectors) for argument in self.arguments]
        if self.kind in FUNCTIONS:
            return FUNCTIONS[self.kind][1].format(*parts)
        if self.kind == "negative":
            return f"(-{parts[0]})"
        left, right = self.arguments
        if self.kind == "**" and right.is_whole:
            return f"pow({parts[0]}, {parts[1]})"
        if self.kind == "**":
            logged = Expression("*", (right, Expression("log", (left,))))
            return f"exp({logged.stan(vectors)})"
        by_element = right.names and (self.kind == "/" or (self.kind == "*" and left.names))
        return f"({parts[0]} {'.' if by_element else ''}{self.kind} {parts[1]})"

    def factors(self, power: int = 1) -> list[tuple[Expression, int]]:
        """Split a product, with 1 for each factor and -1 for each divisor. Signs are ignored."""
        if self.kind not in ("*", "/", "negative"):
            return [(self, power)]
        powers = [power, -power if self.kind == "/" else power]
        return [
            f for one, own in zip(self.arguments, powers, strict=False) for f in one.factors(own)
        ]

    def replacing(self, old: Expression, new: Expression) -> Expression:
        """Put one expression in place of another, wherever that occurs."""
        if self == old or not self.arguments:
            return new if self == old else self
        return Expression(self.kind, tuple(one.replacing(old, new) for one in self.arguments))

    def degree(self, names: set[str]) -> float:
        """Return 0 if none of these names occurs, 1 if it is linear in them, and else more."""
        degrees = [argument.degree(names) for argument in self.arguments]
        if not any(degrees):
            return float(self.name in names)
        if self.kind in ("+", "-", "negative"):
            return max(degrees)
        is_product = self.kind == "*" or (self.kind == "/" and not degrees[1])
        return sum(degrees) if is_product else np.inf


def named(name: str) -> Expression:
    """Return a name as an expression."""
    return Expression("name", name=name)


def parse(text: str) -> Expression:
    """Read a formula, or raise a ValueError that points at what is wrong."""
    if len(text) > _LONGEST:
        raise ValueError(f"A formula may have {_LONGEST} characters, and this has {len(text)}.")
    reader = _Reader(" ".join(text.split()).replace("^", "**"))
    if odd := re.search(r"[^ -~]|#", reader.text):
        reader.refuse("This character is not allowed", odd.start())
    try:
        tree = ast.parse(reader.text, mode="eval")
    except SyntaxError as error:
        place = (error.offset or len(reader.text) + 1) - 1
        reader.refuse(f"This is not arithmetic ({error.msg})", place)
    return reader.read(tree.body, 0)


@dataclass(frozen=True)
class _Reader:
    text: str

    def refuse(self, why: str, start: int, end: int | None = None) -> NoReturn:
        shown = re.sub(r"[^ -~]", "?", self.text)
        marks = " " * start + "^" * max((end or 0) - start, 1)
        raise ValueError(f"The formula cannot be read. {why}:\n    {shown}\n    {marks}") from None

    def read(self, node: ast.expr, depth: int) -> Expression:
        place = node.col_offset, node.end_col_offset
        if depth > _DEEPEST:
            self.refuse("It is nested too deeply", *place)
        if isinstance(node, ast.Name):
            if node.id in FUNCTIONS:
                self.refuse(f"This is a function, so write {node.id}(...)", *place)
            if not _NAME.fullmatch(node.id):
                self.refuse("A name must not begin or end with an underscore", *place)
            return named(node.id)
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            found = Expression("number", number=float(repr(node.value)))
        else:
            kind, arguments = self._operation(node)
            found = Expression(kind, tuple(self.read(one, depth + 1) for one in arguments))
        if found.kind == "positive" or found.names:
            return found.arguments[0] if found.kind == "positive" else found
        with np.errstate(all="ignore"):
            number = float(found({}))
        if not np.isfinite(number):
            self.refuse("This is not a finite number", *place)
        return Expression("number", number=number)

    def _operation(self, node: ast.expr) -> tuple[str, list[ast.expr]]:
        place = node.col_offset, node.end_col_offset
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            return _OPERATORS[type(node.op)], [node.left, node.right]
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            return "negative" if isinstance(node.op, ast.USub) else "positive", [node.operand]
        if not isinstance(node, ast.Call):
            self.refuse("Only numbers, names, + - * / ** and functions are allowed", *place)
        if not isinstance(node.func, ast.Name) or node.func.id not in FUNCTIONS:
            self.refuse(
                f"The functions are {listing(FUNCTIONS, 20)}, and a product needs a *",
                node.func.col_offset,
                node.func.end_col_offset,
            )
        count = FUNCTIONS[node.func.id][1].count("{}")
        if node.keywords or len(node.args) != count:
            self.refuse(f"{node.func.id} takes {['one argument', 'two'][count - 1]}", *place)
        return node.func.id, node.args
