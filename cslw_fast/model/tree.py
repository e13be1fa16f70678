"""Tree-CPDs (Boutilier et al., 1996), stored with equal subtrees shared.

Each path from the root to a leaf is one of the paper's *rules*: the splits on the way are its body, and
the leaf is the distribution in its head. Sharing changes no path, but keeps the storage, and every pass
over it, proportional to the number of distinct subtrees.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray


class Split(NamedTuple):
    """A test of one parent."""

    parent: str
    branches: tuple[int, ...]  # the vertex that each state of the parent leads to


@dataclass(frozen=True, eq=False, slots=True)
class Tree:
    """A tree-CPD whose vertices are numbered leaves first, then splits.

    A branch always leads to a lower number, so the root is the last vertex, and a loop over the vertices
    visits children before parents without recursion. A path may test a parent more than once.
    """

    leaves: NDArray[np.float64]  # [leaf, state]: each row is a distribution
    splits: tuple[Split, ...] = ()

    def __post_init__(self) -> None:
        self.leaves.flags.writeable = False

    @property
    def root(self) -> int:
        return len(self.leaves) + len(self.splits) - 1

    @property
    def parents(self) -> tuple[str, ...]:
        """The variables that some split tests, the root's first."""
        return tuple(dict.fromkeys(split.parent for split in reversed(self.splits)))

    @property
    def rule_count(self) -> int:
        """The number of paths, where states that lead to the same subtree share a branch."""
        paths = [1] * len(self.leaves)
        for split in self.splits:
            paths.append(sum(paths[vertex] for vertex in set(split.branches)))
        return paths[-1]

    def distribution(self, assignment: Mapping[str, int]) -> NDArray[np.float64]:
        """The leaf that the parents' states select."""
        vertex = self.root
        while vertex >= len(self.leaves):
            split = self.splits[vertex - len(self.leaves)]
            vertex = split.branches[assignment[split.parent]]
        return self.leaves[vertex]


class TreeBuilder:
    """Builds a `Tree` from the leaves up. Equal subtrees get equal handles, and idle splits vanish."""

    def __init__(self) -> None:
        self._leaves: dict[bytes, int] = {}
        self._splits: dict[Split, int] = {}

    def __len__(self) -> int:
        return len(self._leaves) + len(self._splits)

    def leaf(self, distribution: ArrayLike) -> int:
        """A handle for the leaf with this distribution."""
        key = np.asarray(distribution, np.float64).tobytes()
        return ~self._leaves.setdefault(key, len(self._leaves))

    def split(self, parent: str, branches: Sequence[int]) -> int:
        """A handle for a test of `parent`, given a handle for each of its states."""
        if len(set(branches)) == 1:
            return branches[0]
        return self._splits.setdefault(Split(parent, tuple(branches)), len(self._splits))

    def finish(self, root: int) -> Tree:
        """The tree below `root`."""
        rows, splits = list(self._leaves), list(self._splits)
        used = {root}
        for handle in range(root, -1, -1):
            if handle in used:
                used.update(splits[handle].branches)
        leaves = sorted(~handle for handle in used if handle < 0)
        inner = sorted(handle for handle in used if handle >= 0)
        vertex = {handle: number for number, handle in enumerate([~leaf for leaf in leaves] + inner)}
        return Tree(
            np.frombuffer(b"".join([rows[leaf] for leaf in leaves])).reshape(len(leaves), -1),
            tuple(Split(splits[h].parent, tuple([vertex[b] for b in splits[h].branches])) for h in inner),
        )


def table_tree(sizes: Mapping[str, int], rows: Iterable[ArrayLike]) -> Tree:
    """The tree with a row for each joint state of parents of these sizes, the last changing fastest."""
    builder = TreeBuilder()
    level = [builder.leaf(row) for row in rows]
    for parent, size in reversed(list(sizes.items())):
        level = [builder.split(parent, level[start : start + size]) for start in range(0, len(level), size)]
    return builder.finish(level[0])
