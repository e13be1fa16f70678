"""A question gets its answer in whatever state the process around it is."""

import asyncio
import gc
import io
import os
import subprocess
import sys
import threading
from pathlib import Path

import pytest

import cslw_fast as cf
from cslw_fast.runtime import threads
from cslw_fast.runtime.collector import collector_paused
from cslw_fast.sampling.options import Options
from tests.networks import example


def python(program, **environment):
    done = subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | environment,
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert "Traceback" not in done.stderr
    return done.stdout.splitlines()


def ask(**options):
    return example("alarm").query("BP", samples=5 * 10**6, seed=0, **options)["BP"]["LOW"]


def test_after_the_main_thread_has_ended():
    program = """if True:
        import atexit, threading, cslw_fast as cf
        def ask():
            net = cf.example("alarm")
            print(net.query("BP", samples=5 * 10**6, seed=0, threads=2)["BP"]["LOW"])
        atexit.register(ask)
        threading.Thread(target=lambda: (threading.main_thread().join(), ask())).start()
    """
    assert [str(ask())] * 2 == python(program)


def test_a_first_frame_in_an_exit_hook():
    program = """if True:
        import atexit, cslw_fast as cf
        atexit.register(lambda: print(cf.example("asia").sample(3).shape))
    """
    assert python(program) == ["(3, 8)"]


def test_where_no_thread_can_be_started(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    expected = ask(threads=2)
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert ask(threads=2) == expected


@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
def test_in_a_child_forked_while_another_thread_compiles():
    program = """if True:
        import gc, os, signal, threading, time
        import cslw_fast as cf
        from cslw_fast.runtime import collector
        from cslw_fast.runtime import jit
        net, busy, forked = cf.example("alarm"), threading.Event(), threading.Event()
        def compile_and_load():
            with collector.collector_paused():
                with jit._compiling():
                    busy.set()
                    time.sleep(0.2)
                forked.wait()
        threading.Thread(target=compile_and_load).start()
        busy.wait()
        if os.fork() == 0:
            signal.alarm(300)
            print(gc.isenabled(), net.query("BP", samples=5 * 10**6, seed=0)["BP"]["LOW"], flush=True)
            os._exit(0)
        forked.set()
        os.wait()
    """
    assert [f"True {ask()}"] == python(program)


def test_overlapping_pauses_leave_the_collector_as_they_found_it():
    first, second = collector_paused(), collector_paused()
    first.__enter__(), second.__enter__()
    assert not gc.isenabled()
    first.__exit__(None, None, None), second.__exit__(None, None, None)
    assert gc.isenabled()
    gc.disable()
    try:
        with collector_paused():
            pass
        assert not gc.isenabled()
    finally:
        gc.enable()


class Log:
    write = staticmethod(len)


class Broken(io.StringIO):
    def write(self, _):
        raise BrokenPipeError


def closed():
    with io.StringIO() as stream:
        return stream


@pytest.mark.parametrize("progress", [None, True])
@pytest.mark.parametrize("stream", [Log, Broken, closed, lambda: None])
def test_with_standard_error_redirected_or_closed(stream, progress, monkeypatch):
    expected = ask()
    monkeypatch.setattr(sys, "stderr", stream())
    assert ask(progress=progress) == expected


def test_a_warning_that_cannot_be_shown_costs_no_answer():
    program = """if True:
        import sys, cslw_fast as cf
        sys.stderr.close()
        print(cf.example("asia").query("lung", samples=5, seed=0).reliable)
    """
    assert python(program) == ["False"]


def test_a_disabled_compiler_is_named():
    program = """if True:
        import cslw_fast as cf
        try:
            cf.example("asia").query("lung")
        except cf.CSLWError as error:
            print(error)
    """
    assert python(program, NUMBA_DISABLE_JIT="1")[0].startswith("NUMBA_DISABLE_JIT is set")


def test_an_asynchronous_client_is_refused_in_its_loop_and_serves_from_a_thread():
    from distributed import Client, LocalCluster

    async def main():
        loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
        async with (
            LocalCluster(n_workers=1, processes=False, asynchronous=True, **loopback) as cluster,
            Client(cluster, asynchronous=True) as client,
        ):
            with pytest.raises(cf.CSLWError, match="asynchronous"):
                ask(executor=client)
            return await asyncio.to_thread(ask, executor=client)

    assert asyncio.run(main()) == ask()


@pytest.mark.parametrize(
    ("numba", "openmp", "quotas", "expected"),
    [("", "", (), 16), ("3", "", (), 3), ("8", "4,2", (), 4), ("0", "many", (6, 5), 5), ("99", "", (), 16)],
)
def test_the_default_number_of_threads_is_within_every_limit(numba, openmp, quotas, expected, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(os, "environ", {"NUMBA_NUM_THREADS": numba, "OMP_NUM_THREADS": openmp})
    monkeypatch.setattr(threads, "cpu_quotas", lambda _: quotas)
    assert (Options.checked().threads, Options.checked(threads=20).threads) == (expected, 20)


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "150000 100000\n"}, (2,)),
        ("0::/a/b", {"a/cpu.max": "50000 100000", "a/b/cpu.max": "max 100000", "c/cpu.max": "9 1"}, (1,)),
        ("2:cpu,cpuacct:/docker/1", {"cpu/cpu.cfs_quota_us": "300\n", "cpu/cpu.cfs_period_us": "100"}, (3,)),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, ()),
        ("nonsense", {}, ()),
    ],
)
def test_a_containers_quota(groups, files, expected, tmp_path):
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{f}": files[f] for f in files}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert threads.cpu_quotas(str(tmp_path)) == expected
