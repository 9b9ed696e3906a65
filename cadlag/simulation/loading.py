"""One source, loaded two ways: as plain Python, which starts at once, and through numba, which is cached on disk."""

import hashlib
import importlib.util
import inspect
import math
import os
import re
import sys
from collections.abc import Callable, Mapping
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from cadlag.numeric.arithmetic import FLOATS
from cadlag.simulation import driver
from cadlag.simulation.scalar import MATH, Source

Advance = Callable[..., tuple[int, int]]

_FOR_NUMBA = f"""from __future__ import annotations
from math import log1p, {", ".join(sorted(set(MATH.values())))}
import numba
import numpy as np
options = {{"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}}
small = numba.njit(no_cpython_wrapper=True, forceinline=True, **options)
kernel, entry = numba.njit(no_cpython_wrapper=True, **options), numba.njit(cache=CACHE, **options)
"""
_compiled: dict[Source, Advance] = {}


@cache
def _driver() -> str:
    text = inspect.getsource(driver)
    return text[text.index("# The first slots") : text.index("# The generated part")] + text[text.index("def _load") :]


def _forgiving(name: str) -> Callable[..., Any]:
    """The C library's function, as numba calls it: a value that does not exist is infinite or NaN, and not an error."""
    exact = getattr(math, name)

    def function(*args: float) -> Any:
        try:
            return np.float64(exact(*args))
        except (ValueError, OverflowError):
            return FLOATS.function(next(f for f, known in MATH.items() if known == name))(*map(np.float64, args))

    return function


@lru_cache(maxsize=256)
def _code(source: Source) -> Any:
    return compile(f"from __future__ import annotations\n{source.text}\n{_driver()}", "<cadlag>", "exec")


def interpreted(source: Source, functions: Mapping[Any, Callable[..., Any]]) -> Advance:
    namespace: dict[str, Any] = {name: _forgiving(name) for name in MATH.values()} | {"np": np, "log1p": math.log1p}
    for name, function in source.foreign.items():
        namespace[name] = _scalar(functions[function] if function in functions else FLOATS.function(function))
    exec(_code(source), namespace)
    advance: Advance = namespace["advance"]
    return advance


def _scalar(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: np.float64(np.real(function(*args)))


def _file(source: Source) -> tuple[Path, str]:
    from platformdirs import user_cache_path

    def decorated(match: re.Match[str]) -> str:  # inlining the functions that take the whole run would be slow
        return f"@{'entry' if match[1] == 'advance' else 'kernel' if match[2] else 'small'}\n{match[0]}"

    text = _FOR_NUMBA + re.sub(r"(?m)^def (\w+)\((\s*run)?", decorated, f"{source.text}\n{_driver()}")
    folder = Path(os.environ.get("CADLAG_CACHE_DIR") or user_cache_path("cadlag"))
    return folder / f"cadlag_simulator_{hashlib.sha256(text.encode()).hexdigest()[:24]}.py", text


def seconds_to_load(source: Source) -> float:
    """A guess at what ``compiled`` will cost, to set against carrying on in Python."""
    return math.inf if source.foreign else 0 if source in _compiled else 0.7 if _file(source)[0].exists() else 4


def compiled(source: Source) -> Advance:
    if source not in _compiled:
        path, text = _file(source)
        try:
            if not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                (draft := path.with_suffix(f".{os.getpid()}")).write_text(text.replace("CACHE", "True"), "utf-8")
                draft.replace(path)
            spec = importlib.util.spec_from_file_location(path.stem, path)
            assert spec is not None
            assert spec.loader is not None
            sys.modules[path.stem] = module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            _compiled[source] = module.advance
        except (OSError, RuntimeError):  # there is nowhere to cache it
            exec(text.replace("CACHE", "False"), namespace := {"__name__": __name__})
            _compiled[source] = namespace["advance"]  # type: ignore[assignment]
    return _compiled[source]
