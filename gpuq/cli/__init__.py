"""The gpuq command. Its modules import nothing heavy until a command runs."""

import sys
from collections.abc import Sequence


def main(arguments: Sequence[str] | None = None) -> None:
    import os

    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # gpuq does not use them, and they take long to start
    from gpuq.cli.app import execute

    sys.exit(execute(arguments))
