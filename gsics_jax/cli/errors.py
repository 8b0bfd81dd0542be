"""The faults that the command reports in one message, each with its exit code."""

import click

NOT_CONVERGED = 5


class Unusable(click.ClickException):
    exit_code = 3


class NoSolution(click.ClickException):
    exit_code = 4


class TooLarge(click.ClickException):
    exit_code = 6


class CannotWrite(click.ClickException):
    exit_code = 7
