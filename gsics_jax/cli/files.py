"""Writing files whole or not at all, and never over an input."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import BinaryIO

from .errors import CannotWrite

Writer = Callable[[BinaryIO], object]


def _is_same(first: Path, second: Path) -> bool:
    return first.samefile(second) if first.exists() and second.exists() else _real(first) == _real(second)


def _real(path: Path) -> Path:
    """Writing goes through a symbolic link, and leaves the link in place."""
    return Path(os.path.realpath(path))


def check_targets(targets: Iterable[Path], sources: Iterable[Path] = ()) -> None:
    """Called before the fit, so that a slip in a path costs no waiting."""
    taken = [(source, "it is an input") for source in sources]
    for target in targets:
        try:
            reason = next((reason for path, reason in taken if _is_same(target, path)), None) or _obstacle(target)
        except OSError as error:
            reason = error.strerror
        if reason:
            raise CannotWrite(f"Cannot write {target}: {reason}.")
        taken.append((target, "another output has the same path"))


def _obstacle(target: Path) -> str | None:
    folder = _real(target).parent
    if str(target) == "-" or (target.exists() and not target.is_file()):
        return "it is not a regular file"
    if not folder.is_dir():
        return f"there is no folder {folder}"
    if not os.access(folder, os.W_OK | os.X_OK) or (target.exists() and not os.access(target, os.W_OK)):
        return "it is read-only"
    return None


def write_all(writers: Mapping[Path, Writer]) -> None:
    """No target changes until every file is complete on the disk."""
    drafts = {target: _real(target).with_name(f".gsics-{secrets.token_hex(8)}.part") for target in writers}
    target = None
    try:
        for target, write in writers.items():
            with drafts[target].open("xb") as stream:
                if target.exists():
                    shutil.copymode(target, drafts[target])
                write(stream)
                stream.flush()
                os.fsync(stream.fileno())
        for target, draft in drafts.items():
            draft.replace(_real(target))
    except OSError as error:
        raise CannotWrite(f"Cannot write {target}: {error.strerror or error}.") from None
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()
