"""What is said about users' data, in Python's terms or the command's."""

import contextlib
import contextvars
import shlex
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

_IS_FOR_COMMAND = contextvars.ContextVar("is_for_command", default=False)


class BadInput(ValueError):
    """The data cannot be used as they are."""


class DataWarning(UserWarning):
    """Something in the data was left out, assumed, or looks wrong."""


class Doubt(str):
    """A note that the result is probably wrong unless the user acts."""


class Receipt(str):
    """A note that confirms what was asked or is plain to see in a data frame. Only the command shows it."""


@contextlib.contextmanager
def naming_flags() -> Iterator[None]:
    token = _IS_FOR_COMMAND.set(True)
    try:
        yield
    finally:
        _IS_FOR_COMMAND.reset(token)


def either(*, python: str, command: str) -> str:
    return command if _IS_FOR_COMMAND.get() else python


def option(keyword: str, value: Any = None) -> str:
    """The option as the user would type it: `skip_rows=[2]` or `--skip-rows 2`."""
    if not _IS_FOR_COMMAND.get():
        return f"{keyword}={'' if value is None else repr(value)}"
    flag = keyword.replace("_", "-")
    if value is None or isinstance(value, bool):
        return f"--no-{flag}" if value is False else f"--{flag}"
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    return f"--{flag} {shlex.quote(text) if text.isprintable() else repr(text)}"


@contextlib.contextmanager
def extra(name: str) -> Iterator[None]:
    """Wraps the imports of optional packages."""
    try:
        yield
    except ModuleNotFoundError as error:
        message = f"This needs {error.name}. Install the {name} extra: pip install 'gsics-jax[{name}]'"
        raise ModuleNotFoundError(message, name=error.name) from error


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listing(items: Iterable[object], most: int = 10) -> str:
    texts = [str(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def quoted(text: str, longest: int = 60) -> str:
    return repr(text if len(text) <= longest else text[:longest] + "...")


def named(columns: Any, names: Sequence[Any] | None) -> str:
    """One column or several, by name or else by number."""
    chosen = [int(column) if names is None else names[column] for column in np.atleast_1d(columns)]
    return listing(quoted(name) if isinstance(name, str) else name for name in chosen)
