"""How a built-in estimator warns, so that fits in several threads each keep their own warnings.

`warnings.catch_warnings` changes the state of the whole process, and so cannot tell threads apart.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_found: ContextVar[list[Warning] | None] = ContextVar("covrank_warnings", default=None)


def warn(message: str, category: type[Warning], stacklevel: int = 1) -> None:
    """As `warnings.warn`, unless this thread is `collecting`."""
    found = _found.get()
    if found is None:
        warnings.warn(message, category, stacklevel=stacklevel + 1)
    else:
        found.append(category(message))


@contextmanager
def collecting(found: list[Warning]) -> Iterator[None]:
    """Append to `found` what `warn` is given in this thread, in place of showing it."""
    token = _found.set(found)
    try:
        yield
    finally:
        _found.reset(token)
