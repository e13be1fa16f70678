import importlib.util
import sys
from collections import namedtuple
from pathlib import Path

import numba
import pytest
from numba.core import codegen

from cslw_fast.runtime import jit
from cslw_fast.runtime.cache import sources

SOURCE = """from typing import NamedTuple
from cslw_fast.runtime.jit import kernel
class {name}(NamedTuple):
    x: int
@kernel
def f(pair):
    return pair.x * {factor}
ARGUMENT = {name}(1)
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Import a release of a kernel as a new process would. Gives its answer, and whether it was cached."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(jit, "dispatchers", [])

    def run(factor=1, name="Old", argument=None):
        (tmp_path / "toy.py").write_text(SOURCE.format(name=name, factor=factor))
        sources._read.cache_clear()
        spec = importlib.util.spec_from_file_location("toy", tmp_path / "toy.py")
        toy = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "toy", toy)
        spec.loader.exec_module(toy)
        return toy.f(argument or toy.ARGUMENT), bool(jit.dispatchers[-1].stats.cache_hits)

    return run


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content[:500] + bytes([content[500] ^ 1]) + content[501:],
    ],
    ids=["empty", "cut", "one bit"],
)
def test_a_damaged_file_is_a_miss_and_heals(run, tmp_path, damage):
    run()
    (file,) = tmp_path.rglob("*.nbc")
    file.write_bytes(damage(file.read_bytes()))
    assert [run(), run()] == [(1, False), (1, True)]


def test_a_file_that_can_be_neither_read_nor_replaced_costs_no_answer(run, tmp_path):
    run()
    (file,) = tmp_path.rglob("*.nbc")
    file.unlink()
    file.mkdir()
    assert run() == (1, False)
    assert list(file.parent.iterdir()) == [file]


def test_an_upgrade_may_rename_a_class(run):
    assert [run(), run(name="New"), run(name="New")] == [(1, False), (1, False), (1, True)]


def test_a_failed_write_does_not_bring_back_older_code(run, monkeypatch, tmp_path):
    def full(*_):
        raise OSError("No space left on device")

    run(1)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", full)
        assert run(22) == (22, False)
    assert [run(22), run(22)] == [(22, False), (22, True)]
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


def test_the_order_of_fields_counts_wherever_their_class_is_defined(run):
    assert run(argument=namedtuple("Pair", "x y")(1, 2)) == (1, False)
    assert run(argument=namedtuple("Pair", "y x")(1, 2)) == (2, False)


def test_two_kinds_of_cpu_share_a_folder_and_never_a_file(run, monkeypatch, tmp_path):
    run()
    (ours,) = tmp_path.rglob("*.nbc")
    with monkeypatch.context() as patch:
        patch.setattr(codegen.JITCPUCodegen, "magic_tuple", lambda _: ("another", "kind", ""))
        assert [run(), run()] == [(1, False), (1, True)]
    assert run() == (1, True)
    (theirs,) = set(tmp_path.rglob("*.nbc")) - {ours}
    theirs.replace(ours)
    assert run() == (1, False)
