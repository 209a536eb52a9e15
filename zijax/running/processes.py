"""The processes that share one fit. Each makes the same calls, in the same order."""

import contextlib
import pickle
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np

from zijax.errors import InputError

_Result = TypeVar("_Result")


def _gather(value: Any) -> list[Any]:
    from jax.experimental.multihost_utils import process_allgather

    message = pickle.dumps(value)
    lengths = np.asarray(process_allgather(np.int32(len(message)))).tolist()
    # Few distinct lengths mean few programs to compile.
    padded = message.ljust(max(1 << 14, 1 << max(lengths).bit_length()))
    messages = np.asarray(process_allgather(np.frombuffer(padded, np.uint8)))
    return [pickle.loads(each[:n].tobytes()) for each, n in zip(messages, lengths, strict=True)]


@dataclass(frozen=True)
class Processes:
    """This process alone, or all those that `jax.distributed` has joined."""

    size: int = 1
    rank: int = 0

    @classmethod
    def everyone(cls) -> "Processes":
        """All the processes."""
        if not jax.distributed.is_initialized():
            raise InputError("To fit across processes, call jax.distributed.initialize() first.")
        return cls(jax.process_count(), jax.process_index())

    @contextlib.contextmanager
    def communicating(self) -> Iterator[None]:
        """Explain the failure of a collective operation."""
        try:
            yield
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            # JAX reports some failed transfers as a ValueError.
            if self.size == 1 or isinstance(error, InputError):
                raise
            raise RuntimeError(
                "The processes could not finish a step of the fit together. The usual cause is "
                f"that one of them was lost. JAX reported: {error}"
            ) from error

    def each(self, work: Callable[[], _Result]) -> list[_Result]:
        """Every process's result. If one raises then all do, and none is left waiting."""
        if self.size == 1:
            return [work()]
        try:
            result = work()
        except Exception as error:
            kind = InputError if isinstance(error, InputError) else RuntimeError
            with contextlib.suppress(jax.errors.JaxRuntimeError, ValueError):
                _gather((None, kind(f"Process {self.rank} raised {type(error).__name__}: {error}")))
            raise
        with self.communicating():
            outcomes = _gather((result, None))
        for _, failure in outcomes:
            if failure is not None:
                raise failure
        return [result for result, _ in outcomes]

    def agree(self, **arguments: Any) -> None:
        """Refuse arguments that differ among the processes, whose fits would then part ways."""
        if self.size == 1:
            return
        with np.printoptions(precision=17, threshold=1 << 30):
            first, *others = self.each(lambda: {k: repr(v) for k, v in arguments.items()})
        for rank, other in enumerate(others, 1):
            for name in (name for name in first if other.get(name) != first[name]):
                raise InputError(
                    f"Every process must ask for the same fit, but the {name} is {first[name]} in "
                    f"process 0 and {other.get(name)} in process {rank}."
                )
