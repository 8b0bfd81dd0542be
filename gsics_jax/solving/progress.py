"""Progress bars: on a terminal or in a notebook, and never in a pipe."""

import sys
import warnings
from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")

QUIET_SECONDS = 1.0
"""Work that ends sooner shows no bar, unless one was asked for."""


def _is_in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _is_watched() -> bool:
    is_terminal = getattr(sys.stderr, "isatty", None)
    return _is_in_notebook() or (is_terminal is not None and is_terminal())


def progress_bar(
    iterable: Iterable[T], *, description: str, total: int | None = None, show: bool | None = None
) -> Iterable[T]:
    """The items of `iterable`, counted by a bar on standard error that goes away at the end.

    Args:
        iterable: The work.
        description: The bar's label.
        total: The number of items, if `iterable` has no length.
        show: `None` for a bar only where a person is watching, `True` always, `False` never.
    """
    if not (_is_watched() if show is None else show):
        return iterable
    from tqdm import TqdmWarning

    with warnings.catch_warnings():
        # A notebook without ipywidgets gets a text bar, which needs no warning.
        warnings.simplefilter("ignore", TqdmWarning)
        from tqdm.auto import tqdm
    return tqdm(iterable, desc=description, total=total, leave=False, delay=QUIET_SECONDS if show is None else 0)
