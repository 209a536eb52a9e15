"""Worker threads that compute where their caller does."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax


class ThreadPool(ThreadPoolExecutor):
    """Runs each task on the default device of the thread that submitted it.

    `jax.default_device` holds for one thread, so a plain pool's tasks would lose it.
    """

    def submit(self, fn: Callable, /, *args: Any, **kwargs: Any) -> Future:
        device = jax.default_device.value

        def on_device() -> Any:
            with jax.default_device(device):
                return fn(*args, **kwargs)

        return super().submit(on_device)
