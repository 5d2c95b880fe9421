"""Ctrl-C gives a KeyboardInterrupt, wherever it lands."""

import signal
import time

import numpy as np
import pymc as pm
import pytest

import pymc_dpglm as dp
from pymc_dpglm.engines.interrupts import interruptible
from tests.frames import children, short_fit
from tests.models import line, linear

pytestmark = pytest.mark.usefixtures("uncompiled")


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="Windows has no timer that sends a signal.")
def test_an_interrupt_at_any_moment_of_a_sweep_is_raised():
    x, y = line()
    with pm.Model() as model:
        dp.DPGLM("y", linear(x), observed=y)
        step, point = dp.CRMStep(), model.initial_point(0) | {"beta": np.array([1.0, 2.0])}
    for _ in range(150):
        point, _ = step.step(point)
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for delay in np.linspace(0.001, 0.004, 150):
            with pytest.raises(KeyboardInterrupt):
                deadline = time.monotonic() + 5
                signal.setitimer(signal.ITIMER_REAL, delay)
                while time.monotonic() < deadline:
                    step.step(point)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


@pytest.fixture
def keyboard():
    """A process that was started in the background ignores Ctrl-C."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler


@pytest.mark.parametrize("tuning", [True, False])
def test_an_interrupt_ends_a_fit_while_tuning_or_later(tuning, keyboard):
    def press(trace, draw):
        if draw.draw_idx == (2 if tuning else 8):
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        short_fit("score ~ age", children(), tune=5, callback=press)


def test_an_interrupt_waits_while_compiled_code_looks_up_a_class(keyboard):
    finished = []

    def _numba_unpickle():
        signal.raise_signal(signal.SIGINT)
        finished.append(True)

    with pytest.raises(KeyboardInterrupt), interruptible():
        _numba_unpickle()
        for _ in range(500):
            time.sleep(0.01)
    assert finished
