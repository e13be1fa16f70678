"""A circuit as a *tape*: flat instructions, operands first, each of which fills a row of lanes.

Equal nodes become one instruction, so a thousand observations take the log of their deviation once. A row
is used again once its last reader is past, which keeps a long tape within the processor's cache.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cslw_fast.runtime.jit import Ints, Records, record
from cslw_fast.tempering import circuit
from cslw_fast.tempering.circuit import LINEAR, VARIABLE, Node, Value, operands_first

WIDTH = 128  # the lanes of a row, which make a *block*

INSTRUCTION = record(
    "operation",
    "first_operand",
    "end_operand",
    "row",
    "trial_row",  # where a move puts its value until the move is accepted. It is `row` if that is scratch.
    number=np.float64,
)
OPERAND = record("instruction", factor=np.float64)

# The cost model's cycles for a lane, by the first operation that costs so much.
_CYCLES = {
    VARIABLE: 0.3,
    circuit.DIVIDE: 2,
    circuit.EXP: 5,
    circuit.POWER: 10,
    circuit.LOG_TRUNCATED_MASS: 200,
    circuit.DRAW_UNIFORM: 3,
    circuit.DRAW_NORMAL: 30,
    circuit.DRAW_LOG_GAMMA: 150,
}
_CYCLES_PER_OPERAND = 0.2


class Tape(NamedTuple):
    instructions: Records  # INSTRUCTION. The inputs come first, and have the first rows.
    operands: Records  # OPERAND
    inputs: int
    computed: Ints  # all the other instructions
    outputs: Ints  # instructions
    rows: int

    @property
    def costs(self) -> np.ndarray:
        """[instruction] cycles for a lane."""
        own = self.instructions
        kinds = np.searchsorted(list(_CYCLES), own["operation"], "right") - 1
        operands = own["end_operand"] - own["first_operand"]
        return np.array(list(_CYCLES.values()))[kinds] + _CYCLES_PER_OPERAND * operands


class Listing:
    """Numbers the nodes that some values need. A variable is one of the `inputs`, or is `bound` to a
    value."""

    def __init__(self, inputs: Sequence[Node], bound: Mapping[Node, Value]) -> None:
        self.operations, self.numbers = [VARIABLE] * len(inputs), [tuple[float, ...]()] * len(inputs)
        self.operands = [tuple[int, ...]()] * len(inputs)
        self.reads = [1 << place for place in range(len(inputs))]  # [instruction] a bit for each input
        self._places = {node: place for place, node in enumerate(inputs)}
        self._inputs, self._bound, self._equal = len(inputs), bound, dict[object, int]()

    def place(self, value: Value) -> int:
        """Its instruction, which is added with all that it needs."""
        if not isinstance(value, Node):
            return self._add(LINEAR, (), (value,))
        for node in operands_first([value], self._needed_by):
            if node in self._places:
                continue
            if node.operation == VARIABLE:
                self._places[node] = self._known(self._bound[node])
            else:
                operands = tuple(map(self._known, node.operands))
                self._places[node] = self._add(node.operation, operands, node.numbers)
        return self._places[value]

    def tape(self, outputs: Sequence[int], kept: Collection[int] = ()) -> Tape:
        """The rows of the `kept` instructions are never used again, and each has a trial row too."""
        last_reader = {operand: place for place, own in enumerate(self.operands) for operand in own}
        lasting = {*range(self._inputs), *outputs, *kept}
        rows, free, end = list(range(self._inputs)), list[int](), self._inputs
        for place in range(self._inputs, len(self.operands)):
            if free and place not in lasting:
                rows.append(free.pop())
            else:
                rows.append(end)
                end += 1
            free += [rows[own] for own in set(self.operands[place]) - lasting if last_reader[own] == place]

        instructions = np.zeros(len(rows), INSTRUCTION)
        instructions["operation"], instructions["row"], instructions["trial_row"] = (
            self.operations,
            rows,
            rows,
        )
        instructions["trial_row"][list(kept)] = np.arange(end, end + len(kept))
        instructions["end_operand"] = np.cumsum([len(own) for own in self.operands])
        instructions["first_operand"][1:] = instructions["end_operand"][:-1]
        instructions["number"] = [own[0] if own else 0.0 for own in self.numbers]
        operands = [
            pair
            for own, numbers in zip(self.operands, self.numbers, strict=True)
            for pair in zip(own, numbers[1:] or [1.0] * len(own), strict=True)
        ]
        return Tape(
            instructions=instructions,
            operands=np.array(operands, OPERAND),
            inputs=self._inputs,
            computed=np.arange(self._inputs, len(rows)),
            outputs=np.array(outputs, np.int64),
            rows=end + len(kept),
        )

    def _needed_by(self, node: Node) -> Sequence[Value]:
        if node in self._places:
            return ()
        return [self._bound[node]] if node.operation == VARIABLE else node.operands

    def _known(self, value: Value) -> int:
        return self._places[value] if isinstance(value, Node) else self.place(value)

    def _add(self, operation: int, operands: tuple[int, ...], numbers: tuple[float, ...]) -> int:
        key = len(self.operands) if operation >= circuit.DRAW_UNIFORM else (operation, operands, numbers)
        if key not in self._equal:
            self._equal[key], reads = len(self.operands), 0
            for operand in operands:
                reads |= self.reads[operand]
            self.operations.append(operation)
            self.operands.append(operands)
            self.numbers.append(numbers)
            self.reads.append(reads)
        return self._equal[key]


def tape_of(outputs: Sequence[Value], inputs: Sequence[Node], bound: Mapping[Node, Value]) -> Tape:
    listing = Listing(inputs, bound)
    return listing.tape([listing.place(output) for output in outputs])
