"""`torch-pacbayes` in a real process, which is forked so that it need not import torch again."""

import multiprocessing
import os
import runpy
import signal
import sys
import time
import warnings
from contextlib import suppress

LOOPBACK = {
    "MASTER_ADDR": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    "OMP_NUM_THREADS": "1",
}
_PATIENCE_SECONDS = 120


class Command:
    def __init__(self, arguments, environment, folder):
        self._outputs = folder / "out.txt", folder / "err.txt"
        fork = multiprocessing.get_context("fork")
        self._process = fork.Process(target=self._run, args=(arguments, environment))
        self._process.start()
        self.pid = self._process.pid

    def _run(self, arguments, environment):
        os.setsid()  # so that `kill` reaches the processes that it starts
        for number, path in enumerate(self._outputs, start=1):
            os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), number)
        sys.stdout, sys.stderr = (os.fdopen(number, "w", closefd=False) for number in (1, 2))
        # pytest would keep the warnings for itself, and a shell's background job ignores signals.
        warnings.showwarning = lambda *parts: sys.stderr.write(warnings.formatwarning(*parts[:4]))
        for category in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning):
            warnings.simplefilter("ignore", category)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        os.environ.update(environment, HYDRA_FULL_ERROR="0")
        for name in ("train", "predict", "collect"):  # if another test has imported one
            sys.modules.pop(f"torch_pacbayes.{name}", None)
        sys.argv = ["torch-pacbayes", *arguments]
        runpy.run_module("torch_pacbayes", run_name="__main__")

    def until(self, condition):
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not condition():
            assert self._process.is_alive(), self.finish()
            assert time.monotonic() < deadline
            time.sleep(0.002)
        return self

    def at(self, path):
        """Wait until the command has written `path`."""
        return self.until(lambda: os.path.exists(path))

    def finish(self):
        """The exit status, the output, and the lines on standard error."""
        self._process.join(_PATIENCE_SECONDS)
        printed, errors = (path.read_text("utf-8") for path in self._outputs)
        return self._process.exitcode, printed, errors.splitlines()

    def kill(self):
        with suppress(ProcessLookupError):
            os.killpg(self.pid, signal.SIGKILL)
        self._process.join()
