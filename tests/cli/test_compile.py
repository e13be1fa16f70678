import subprocess
import sys

from cslw_fast.runtime.cache.store import KernelCache

LEFT_OUT = """
import importlib, pkgutil
import cslw_fast
from cslw_fast.runtime import jit
from cslw_fast import cli

assert cli.main(["compile"]) == 0
for module in pkgutil.walk_packages(cslw_fast.__path__, "cslw_fast."):
    if module.name not in ("cslw_fast.__main__", "cslw_fast.pgmpy"):
        importlib.import_module(module.name)
print([kernel.__name__ for kernel in jit.dispatchers if not kernel.signatures])
"""
LOADED = """
import sys
from cslw_fast import cli

assert cli.main(["compile"]) == 0
print("numba.np.linalg" in sys.modules)
"""


def test_no_kernel_is_left_uncompiled():
    """In a process of its own, since other tests compile kernels too."""
    said, left_out = subprocess.check_output([sys.executable, "-c", LEFT_OUT], text=True).splitlines()
    assert said.endswith("kernels are compiled and kept.")
    assert left_out == "[]"


def test_kept_kernels_load_and_run_without_setting_the_compiler_up(cslw):
    assert cslw("compile").status == 0
    assert subprocess.check_output([sys.executable, "-c", LOADED], text=True).splitlines()[-1] == "False"


def test_kernels_that_cannot_be_kept_are_an_error(cslw, monkeypatch):
    assert cslw("compile").status == 0
    monkeypatch.setattr(KernelCache, "load_overload", lambda *_: None)
    outcome = cslw("compile")
    assert outcome.status == 1
    assert "NUMBA_CACHE_DIR" in outcome.messages[-1]
