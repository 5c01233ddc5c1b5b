"""Output files: checked before the work, and replaced all at once or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from gpuq.errors import InputError, RunFailure


def _scratch_name(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.tmp")


def check_writable(output: str | os.PathLike[str], force: bool) -> Path:
    try:
        path = Path(os.path.realpath(output))
        if path.exists() and not path.is_file():
            raise InputError(f"{output} is {'a folder' if path.is_dir() else 'not a regular file'}", "output")
        if path.exists() and not force:
            raise InputError(f"{output} exists; use --force (force=True) to replace it", "output")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"{output} is read-only", "output")
        probe = _scratch_name(path)
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise InputError(f"cannot write {output}: {error.strerror}", "output") from None
    return path


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Readers keep the old file or see the new one, so no lock is needed."""
    scratch = _scratch_name(path)
    try:
        with open(scratch, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):
            os.chmod(scratch, path.stat().st_mode)
        os.replace(scratch, path)
    except OSError as error:
        raise RunFailure(f"cannot write {path}: {error.strerror}") from None
    finally:
        with suppress(OSError):
            scratch.unlink()
