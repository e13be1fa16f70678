"""Arithmetic on lanes, as a graph. A `Value` is a number, or a `Node` that stands for one in every lane.

The functions here build nodes, and work out at once whatever does not differ from lane to lane. A node knows
which `variable`s it reads, which is all that is needed to find what a move changes. Numbers are NumPy's, so
dividing one by 0 is no error.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

(
    VARIABLE,
    LINEAR,  # the first number, plus each operand times its own, in that order
    ABOVE,  # the second operand where the first is above the number; elsewhere the third
    MULTIPLY,
    MINIMUM,
    MAXIMUM,
    ABS,
    DIVIDE,
    SQRT,
    FLOOR,
    EXP,
    LOG,
    LOG1P,
    POWER,
    LOG_ADD,  # of two logs. NaN counts as the log of 0.
    LOG_ONE_LESS,  # log(1 - exp(operand))
    LOG_GAMMA,
    LOG_TRUNCATED_MASS,  # of a mean, a deviation and two ends, as in `kernels.truncated`
    # The rest are random. Each such node is a draw of its own.
    DRAW_UNIFORM,
    DRAW_NORMAL,
    DRAW_LOG_GAMMA,
    DRAW_TRUNCATED,
    DRAW_POISSON,
    DRAW_BINOMIAL,
) = range(24)

_FAN_IN = 8  # of a long sum, which is a tree so that a change to one term touches few of its nodes

_ON_NUMBERS: Mapping[int, Callable[..., Any]] = {
    MULTIPLY: np.multiply,
    DIVIDE: np.divide,
    MINIMUM: np.minimum,
    MAXIMUM: np.maximum,
    ABS: np.abs,
    SQRT: np.sqrt,
    FLOOR: np.floor,
    EXP: np.exp,
    LOG: np.log,
    LOG1P: np.log1p,
    POWER: np.power,
    LOG_ADD: np.logaddexp,
    LOG_ONE_LESS: lambda log: np.log1p(-np.exp(log)) if log < -1 else np.log(-np.expm1(log)),
    LOG_GAMMA: lambda number: math.lgamma(number) if 0 < number < 1e305 else math.nan,
}


class Node:
    __slots__ = ("numbers", "operands", "operation", "reads")
    __array_ufunc__ = None  # so that NumPy's numbers leave arithmetic with a node to the node

    def __init__(self, operation: int, operands: Sequence[Value] = (), numbers: Sequence[float] = ()) -> None:
        self.operation, self.operands, self.numbers = operation, tuple(operands), tuple(numbers)
        self.reads = reads_of(*operands)

    def __add__(self, other: Value) -> Value:
        return _added(self, other)

    def __radd__(self, other: float) -> Value:
        return _added(other, self)

    def __sub__(self, other: Value) -> Value:
        return _added(self, -other)

    def __rsub__(self, other: float) -> Value:
        return _added(other, -self)

    def __neg__(self) -> Value:
        return self * -1.0

    def __mul__(self, other: Value) -> Value:
        if isinstance(other, Node):
            return apply(MULTIPLY, self, other)
        factor, term = _as_multiple(self)
        return linear(0.0, [(other * factor, term)])

    __rmul__ = __mul__

    def __truediv__(self, other: Value) -> Value:
        return self * apply(DIVIDE, 1.0, other)  # the inverse is shared, and seldom changes

    def __rtruediv__(self, other: float) -> Value:
        return apply(DIVIDE, other, self)

    def __abs__(self) -> Value:
        factor, term = _as_multiple(self)
        return apply(ABS, term if factor == -1 else self)


Value: TypeAlias = "float | Node"


def variable(number: int) -> Node:
    """A value that comes from outside. Each needs a number of its own, which is its bit in `reads`."""
    node = Node(VARIABLE)
    node.reads = 1 << number
    return node


def in_every_lane(value: Value) -> Node:
    """A number as a node, which nothing then works out at once."""
    return value if isinstance(value, Node) else Node(LINEAR, (), [value])


def reads_of(*values: Value) -> int:
    reads = 0
    for value in values:
        if isinstance(value, Node):
            reads |= value.reads
    return reads


def bits_of(reads: int) -> Iterator[int]:
    while reads:
        lowest = reads & -reads
        yield lowest.bit_length() - 1
        reads ^= lowest


def apply(operation: int, *operands: Value) -> Value:
    """Any operation that takes no numbers of its own."""
    nodes = [operand for operand in operands if isinstance(operand, Node)]
    if operation in _ON_NUMBERS and not nodes:
        with np.errstate(all="ignore"):
            return np.float64(_ON_NUMBERS[operation](*operands))
    if operation in _ON_NUMBERS and len(operands) == 1 and _picks_a_number(choice := nodes[0]):
        test, high, low = choice.operands
        return above(test, choice.numbers[0], apply(operation, high), apply(operation, low))
    return Node(operation, operands)


def linear(constant: float, terms: Iterable[tuple[float, Value]]) -> Value:
    factors, nodes = [], []
    for factor, term in terms:
        if isinstance(term, Node):
            factors.append(factor)
            nodes.append(term)
        else:
            constant += factor * term
    if not nodes or constant == -math.inf:
        return np.float64(constant)
    return nodes[0] if factors == [1.0] and not constant else Node(LINEAR, nodes, [constant, *factors])


def above(test: Value, cut: float, high: Value, low: Value) -> Value:
    """`high` where `test` is above the cut, and `low` elsewhere, also where it is NaN."""
    if not isinstance(test, Node):
        return high if test > cut else low
    if high == low:
        return high
    if _picks_a_number(test):
        inner, *numbers = test.operands
        return above(inner, test.numbers[0], *(above(number, cut, high, low) for number in numbers))
    return Node(ABOVE, (test, high, low), (cut,))


def branch(test: Value, cuts: Sequence[float], branches: Sequence[Value]) -> Value:
    """The branch whose place is the number of cuts below `test`."""
    found = branches[0]
    for cut, before, own in zip(cuts, branches, branches[1:], strict=False):
        if own != before:
            found = above(test, cut, own, found)
    return found


def by_state(state: Value, branches: Sequence[Value]) -> Value:
    return branch(state, [place + 0.5 for place in range(len(branches) - 1)], branches)


def total(terms: Iterable[Value]) -> Value:
    level = list(terms)
    while len(level) > _FAN_IN:
        level = [total(level[start : start + _FAN_IN]) for start in range(0, len(level), _FAN_IN)]
    return linear(0.0, map(_as_multiple, level))


def exp(value: Value) -> Value:
    return apply(EXP, value)


def log(value: Value) -> Value:
    return apply(LOG, value)


def log1p(value: Value) -> Value:
    return apply(LOG1P, value)


def sqrt(value: Value) -> Value:
    return apply(SQRT, value)


def minimum(one: Value, other: Value) -> Value:
    return apply(MINIMUM, one, other)


def maximum(one: Value, other: Value) -> Value:
    return apply(MAXIMUM, one, other)


def log_add(one: Value, other: Value) -> Value:
    return other if one == -math.inf else one if other == -math.inf else apply(LOG_ADD, one, other)


def log_logistic(log_odds: Value) -> Value:
    """The dear part is the same for the opposite odds."""
    return minimum(log_odds, 0.0) - log_add(-abs(log_odds), 0.0)


def substituted(value: Value, old: Node, new: Value) -> Value:
    """With `new` in place of a variable. Whatever does not read that is shared with the original."""
    done: dict[Value, Value] = {old: new}

    def changing(values: Iterable[Value]) -> list[Value]:
        return [own for own in values if reads_of(own) & old.reads and own is not old]

    for node in operands_first(changing([value]), lambda node: changing(node.operands)):
        operands = [done.get(operand, operand) for operand in node.operands]
        if node.operation == LINEAR:
            done[node] = linear(node.numbers[0], zip(node.numbers[1:], operands, strict=True))
        elif node.operation == ABOVE:
            done[node] = above(operands[0], node.numbers[0], operands[1], operands[2])
        else:
            done[node] = apply(node.operation, *operands)
    return done.get(value, value)


def operands_first(values: Iterable[Value], operands: Callable[[Node], Sequence[Value]]) -> Iterator[Node]:
    """Each node that the values need, once, and as late as it can be."""
    seen: set[Node] = set()
    pending = [(value, False) for value in values][::-1]
    while pending:
        node, is_ready = pending.pop()
        if not isinstance(node, Node):
            continue
        if is_ready:
            yield node
        elif node not in seen:
            seen.add(node)
            pending.append((node, True))
            pending += [(operand, False) for operand in reversed(operands(node))]


def _as_multiple(value: Value) -> tuple[float, Value]:
    if (
        isinstance(value, Node)
        and value.operation == LINEAR
        and len(value.operands) == 1
        and not value.numbers[0]
    ):
        return value.numbers[1], value.operands[0]
    return 1.0, value


def _picks_a_number(node: Node) -> bool:
    return node.operation == ABOVE and not any(isinstance(each, Node) for each in node.operands[1:])


def _added(*values: Value) -> Value:
    """Short sums are merged, since one pass over the lanes serves any number of terms."""
    constant, terms = 0.0, list[tuple[float, Value]]()
    for value in values:
        if isinstance(value, Node) and value.operation == LINEAR and len(value.operands) < _FAN_IN // 2:
            constant += value.numbers[0]
            terms += zip(value.numbers[1:], value.operands, strict=True)
        else:
            terms.append((1.0, value))
    return linear(constant, terms)
