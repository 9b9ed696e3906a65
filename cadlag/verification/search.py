"""A seeded search by hypothesis for the smallest case on which something fails."""

import random
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Case = TypeVar("Case")
#: Takes one of some options. The earlier ones are the simpler.
Choose = Callable[[Sequence[Any]], Any]


def smallest(build: Callable[[Choose], Case], fails: Callable[[Case], bool], samples: int, seed: int) -> Case | None:
    import hypothesis
    from hypothesis import strategies as st

    @st.composite
    def cases(draw: st.DrawFn) -> Case:
        # Booleans alone: for integers hypothesis mixes in constants from the caller's modules, so that the seed would
        # not fix the draws, and it leaves a cache of them in the working directory.
        def choose(options: Sequence[Any]) -> Any:
            half = len(options) // 2
            return choose(options[half:] if draw(st.booleans()) else options[:half]) if half else options[0]

        return build(choose)

    settings = hypothesis.settings(
        max_examples=samples,
        database=None,
        deadline=None,
        phases=(hypothesis.Phase.generate, hypothesis.Phase.shrink),
        derandomize=False,
        verbosity=hypothesis.Verbosity.quiet,
    )

    def find() -> Case | None:
        try:
            return hypothesis.find(cases(), fails, settings=settings, random=random.Random(seed))
        except hypothesis.errors.NoSuchExample:
            return None

    if not hypothesis.currently_in_test_context():
        return find()
    with ThreadPoolExecutor(1) as apart:  # hypothesis refuses a search inside a test of its own on the same thread
        return apart.submit(find).result()
