"""Where programs run, and so which block sizes suit them."""

import contextlib
from collections.abc import Iterator

import jax

_accelerator_shapes_forced = False


def current_platform() -> str:
    """The platform of this thread's default device. `jax.default_backend` ignores that device."""
    chosen = jax.default_device.value
    if chosen is None:
        return jax.default_backend()
    return (chosen if isinstance(chosen, jax.Device) else jax.devices(chosen)[0]).platform


def default_devices() -> list:
    """This process's devices, or only the one or the kind that `jax.default_device` has chosen."""
    chosen = jax.default_device.value
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def accelerator_shapes_forced() -> bool:
    """Whether `accelerator_shapes` is in force."""
    return _accelerator_shapes_forced


def has_cpu_shapes() -> bool:
    """Whether blocks are sized for a core's cache, and not to fill an accelerator."""
    return not _accelerator_shapes_forced and current_platform() == "cpu"


@contextlib.contextmanager
def accelerator_shapes() -> Iterator[None]:
    """An accelerator's block sizes on any device, in every thread, so that work can be counted."""
    global _accelerator_shapes_forced
    before, _accelerator_shapes_forced = _accelerator_shapes_forced, True
    try:
        yield
    finally:
        _accelerator_shapes_forced = before
