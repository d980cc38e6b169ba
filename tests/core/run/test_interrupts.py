import signal
import subprocess
import sys

import pytest

# Much of a large banded run is spent in compiled code, so some of these signals arrive there.
SCRIPT = """
import signal, numpy as np, almton_core as almton

signal.signal(signal.SIGALRM, signal.default_int_handler)
x0 = np.resize([-1.2, 1.0], 3000)
oracle = almton.taylor_oracle(lambda x: np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2), x0)
almton.minimize(oracle, x0, maxiter=5)
for delay in np.linspace(0.001, 0.02, 30):
    timers = [delay]
    try:
        almton.minimize(oracle, x0, callback=lambda x: timers and signal.setitimer(0, timers.pop()))
    except KeyboardInterrupt as interrupt:
        print(interrupt.result.status.name)
"""


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
def test_a_signal_in_compiled_code_is_still_a_keyboard_interrupt():
    run = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=300)
    assert run.stdout.split() == ["INTERRUPTED"] * 30, run.stderr
