import signal

import pytest
from hypothesis import HealthCheck, settings

from cslw_fast.proposals.sequential import SequentialMonteCarlo

# The same examples on every run. The first may wait for the compiler, so there is no deadline.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.fixture
def ctrl_c():
    """Make sure that it interrupts. A process started in the background would ignore it."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture
def untempered(monkeypatch):
    """Leave `method="smc"` to the particle filter, so that small models can test it. Of real questions
    about reals, only a sequence goes there."""
    monkeypatch.setattr(
        "cslw_fast.proposals.tempering.Tempering.instead",
        lambda self: (
            None if self.setting.has_real_sequence else SequentialMonteCarlo(self.setting, wanted=True)
        ),
    )
    monkeypatch.setattr("cslw_fast.proposals.tempering._CYCLES_PER_SAMPLE", 0)
