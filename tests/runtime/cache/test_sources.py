import ast
import importlib
import sys
from pathlib import Path

import pytest

import cslw_fast
from cslw_fast.runtime.cache import sources


@pytest.fixture
def digest(tmp_path, monkeypatch):
    """Write files of the package `toy`, and find the digest of its kernel as a new process would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        sources._read.cache_clear()
        sources._file_of.cache_clear()
        importlib.invalidate_caches()
        for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
            del sys.modules[name]

    def find(files):
        for name, text in files.items():
            (tmp_path / "toy" / name).parent.mkdir(exist_ok=True)
            (tmp_path / "toy" / name).write_text(text)
        forget()
        return sources.source_digest(importlib.import_module("toy.sub.top").f)

    yield find
    forget()


def package(statement):
    return {
        "__init__.py": "",
        "far.py": "X = 1",
        "apart.py": "",
        "sub/__init__.py": "from .near import X",
        "sub/near.py": "from toy.far import X",
        "sub/other.py": "",
        "sub/top.py": f"{statement}\ndef f(): pass",
    }


@pytest.mark.parametrize(
    "statement",
    [
        "from toy.sub.near import X",
        "from toy.sub import X",
        "from toy.sub import *",
        "from toy.sub import near as n",
        "from toy.sub import (\n    other,  # (sic)\n    near,\n)",
        "from toy.sub \\\n    import near",
        "from . import near",
        "from ..far import X",
        "import os, toy.far",
        "import os; from toy import far",
        "if True:\n    import toy.sub.near as n",
    ],
)
def test_an_edit_counts_only_in_a_module_that_is_imported(digest, statement):
    first = digest(package(statement))
    assert digest({"apart.py": "Y = 2"}) == first
    assert digest({"far.py": "X = 2"}) not in (first, None)


def test_a_file_replaced_under_a_running_process_has_no_digest(digest, tmp_path):
    assert digest(package("from toy.far import X"))
    (tmp_path / "toy" / "far.py").write_text("X = 22")
    assert sources.source_digest(sys.modules["toy.sub.top"].f) is None


def test_a_function_without_a_file_has_no_digest():
    assert sources.source_digest(eval("lambda: 0")) is None


def test_the_pattern_finds_every_import_that_the_parser_does():
    root = Path(cslw_fast.__file__).parent
    for file in root.rglob("*.py"):
        module = ".".join(file.relative_to(root.parent).with_suffix("").parts).removesuffix(".__init__")
        found = dict(sources._read(module, str(file), frozenset({"cslw_fast"})).imports)
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("cslw_fast"):
                assert all(node.module in found or f"{node.module}.{n.name}" in found for n in node.names)
