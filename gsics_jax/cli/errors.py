"""The faults that the command reports in one message, each with its exit code."""

from collections.abc import Iterable

import click

NOT_CONVERGED = 5


class BadInput(click.ClickException):
    exit_code = 3


class NoSolution(click.ClickException):
    exit_code = 4


class TooLarge(click.ClickException):
    exit_code = 6


class CannotWrite(click.ClickException):
    exit_code = 7


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listing(items: Iterable[object], most: int = 10) -> str:
    texts = [str(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def quoted(text: str, longest: int = 60) -> str:
    return repr(text if len(text) <= longest else text[:longest] + "...")
