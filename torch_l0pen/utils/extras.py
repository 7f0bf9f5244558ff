"""Optional dependencies."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """A context for imports: if a package is missing, the error names the extra to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        message = f"{error.name} is not installed; run: pip install 'torch_l0pen[{extra}]'"
        raise ModuleNotFoundError(message, name=error.name) from error
