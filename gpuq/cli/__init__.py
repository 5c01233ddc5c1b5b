"""The gpuq command. Its modules import nothing heavy until a command runs."""

import sys
from collections.abc import Sequence


def main(arguments: Sequence[str] | None = None) -> None:
    import gc
    import os

    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # gpuq does not use them, and they take long to start
    gc.set_threshold(50_000)  # imports make many objects and little garbage
    from gpuq.cli.app import execute

    status = execute(arguments)
    gc.freeze()  # nor need they be searched at exit
    sys.exit(status)
