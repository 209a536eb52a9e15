"""Keeping BLAS on one thread while zijax's own threads have the cores."""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_lock, _holders, _limit = threading.Lock(), set(), contextlib.ExitStack()
_libraries = functools.cache(ThreadpoolController)  # Finding them takes some milliseconds.


@contextlib.contextmanager
def blas_on_one_thread() -> Iterator[None]:
    """The limit holds for the whole process, so it is lifted when its last holder leaves.

    BLAS's idle threads spin for a while after each call, and so would slow every other thread.
    """
    holder = object()
    with _lock:
        if not _holders:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _holders.add(holder)
    try:
        yield
    finally:
        with _lock:
            _holders.remove(holder)
            if not _holders:
                _limit.close()
