"""Write a file wholly or not at all, and learn early whether it can be written."""

import os
import secrets
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import InputError


def as_path(path: str | os.PathLike[str]) -> Path:
    """Return `path` as a `Path`, with a leading ~ expanded."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not {type(path).__name__}.")
    name = os.fsdecode(path)
    if not name or "\0" in name:
        raise InputError(f"path must be the name of a file, not {name!r}.")
    return Path(os.path.expanduser(name))


@contextmanager
def _scratch_beside(path: Path) -> Iterator[tuple[Path, Path]]:
    """Yield a new empty file and the file that it is to replace, which is not a link."""
    target = Path(os.path.realpath(path))
    # The suffix is kept because writers choose their format by it.
    scratch = target.with_name(f".partial-{secrets.token_hex(6)}{path.suffix}")
    try:
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {path}: the folder {path.parent} does not exist. Create it.")
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"Cannot write {path}: it is read-only. Choose another name.")
        scratch.touch(exist_ok=False)
        try:
            yield scratch, target
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Choose another place.") from error


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, whose file replaces `path` if the block succeeds.

    The file gets the permissions of the one it replaces, or else those of any new file.
    """
    with _scratch_beside(as_path(path)) as (scratch, target):
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)


def check_output_path(path: str | os.PathLike[str], suffixes: Collection[str]) -> Path:
    """Return `path` if it ends in one of `suffixes` and can be written. Call this before a long solve."""
    path = as_path(path)
    if path.suffix.lower() not in suffixes:
        raise InputError(f"Cannot tell the format of {path}. End its name in one of {', '.join(suffixes)}.")
    # Only creating a file tells: permission bits know nothing of quotas and network drives.
    with _scratch_beside(path):
        return path
