"""The environment of the tests and of the processes that they start, set before NumPy loads."""

import gc
import os

# Every core is busy with a test, so a thread that spins as it waits holds up the one it waits for.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Scanning the libraries' many objects for cycles would take a twentieth of the suite's time, and a
# quarter of the time in which they load.
gc.set_threshold(50_000)
