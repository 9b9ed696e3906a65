"""Seeded replications on joblib. Each has its own random stream, so the number of workers changes no result."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

Result = TypeVar("Result")
Key = tuple[int, ...]
Seed = int | np.random.Generator | None

#: The work is cut into about this many batches: enough for a smooth bar, and few enough to send cheaply.
_BATCHES = 100


def root_seed(seed: int | np.random.Generator | None) -> int:
    """One whole number from which every stream follows."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(1 << 63))
    return int(np.random.SeedSequence(_checked(seed)).entropy)  # type: ignore[arg-type]


def generator(seed: Seed) -> np.random.Generator:
    return seed if isinstance(seed, np.random.Generator) else np.random.default_rng(_checked(seed))


def _checked(seed: int | None) -> int | None:
    if seed is not None and (not isinstance(seed, Integral) or seed < 0):
        raise ValueError(f"The seed is a whole number from 0 up, a numpy Generator or None, and got {seed!r}.")
    return seed


def stream(root: int, key: Key) -> np.random.Generator:
    """The generator for one key. It does not depend on which other keys are run."""
    return np.random.default_rng(np.random.SeedSequence(root, spawn_key=key))


def require_count(name: str, count: Any, least: int) -> int:
    if not isinstance(count, Integral) or isinstance(count, bool) or count < least:
        raise ValueError(f"{name} is a whole number, at least {least}, and got {count!r}.")
    return int(count)


def replicate(
    task: Callable[[Key], Result], keys: Sequence[Key], workers: int | None, progress: bool, **bar_options: Any
) -> list[Result]:
    """The task's result for each key, in order. ``workers`` is joblib's ``n_jobs``, so None follows its settings."""
    from joblib import Parallel, delayed
    from tqdm import tqdm

    if workers is not None and (not isinstance(workers, Integral) or workers == 0):
        raise ValueError(f"workers is a number of processes, or -1 for one on each core, and got {workers!r}.")
    size = math.ceil(len(keys) / _BATCHES)
    batches = (delayed(_batch)(task, keys[k : k + size]) for k in range(0, len(keys), size))
    results: list[Result] = []
    hidden: dict[str, Any] = {} if progress else {"disable": True}  # left out otherwise, so that TQDM_DISABLE counts
    bar_options.setdefault("unit", " replications")
    with tqdm(total=len(keys), **bar_options, **hidden) as bar:
        for batch in Parallel(n_jobs=workers, return_as="generator")(batches):
            results += batch
            bar.update(len(batch))
    return results


def _batch(task: Callable[[Key], Result], keys: Sequence[Key]) -> list[Result]:
    return list(map(task, keys))


@contextmanager
def recorded_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Every warning about the results, whatever filters this process has."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        for category in (UserWarning, RuntimeWarning):
            warnings.simplefilter("always", category)
        yield caught
