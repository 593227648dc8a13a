"""The program `torch-pacbayes COMMAND`, which runs `python -m torch_pacbayes.COMMAND`."""

import os
import runpy
import sys

from . import __version__
from ._cli.stopping import make_printing_safe

_COMMANDS = "train", "predict", "collect"
_USAGE = """usage: torch-pacbayes COMMAND [key=value ...]

  train     fit a model, or with -m a sweep of them
  predict   write predictions and intervals for the rows of a table
  collect   gather a sweep's jobs in one table and one figure

COMMAND --help lists its keys."""


def _main() -> None:
    """Run the command that the first argument names, or answer --help or --version."""
    make_printing_safe()
    command = sys.argv.pop(1) if len(sys.argv) > 1 else ""
    if command in ("-h", "--help"):
        print(_USAGE)
    elif command == "--version":
        print(f"torch_pacbayes {__version__}")
    elif command in _COMMANDS:
        sys.path.insert(0, os.getcwd())  # as `python -m` does, for a module of the user's
        # It must be the main module, which Lightning starts again for each further process.
        runpy.run_module(f"torch_pacbayes.{command}", run_name="__main__", alter_sys=True)
    else:
        print(
            f"error: Give one of the commands {', '.join(_COMMANDS)} first, but got {command!r}.",
            file=sys.stderr,
        )
        raise SystemExit(2)


if __name__ == "__main__":
    _main()
