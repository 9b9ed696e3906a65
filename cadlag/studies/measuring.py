"""One replication: a sample, and the numbers that each estimator reads from it."""

import inspect
import math
import zlib
from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import attrs
import numpy as np

from cadlag.data.columns import Array, widened
from cadlag.errors import ConvergenceWarning, DataError, SimulationError
from cadlag.expressions.process import Process
from cadlag.expressions.typesetting import key_text
from cadlag.models.curves import Curve, Curves
from cadlag.models.fitting import Fit, fit
from cadlag.models.intervals import estimates_in, with_limits
from cadlag.models.multistate import MultistateFit
from cadlag.models.results import Estimate, spoken
from cadlag.numeric.lowering import Path, lower
from cadlag.replication import Key, recorded_warnings, stream

#: Errors that show a mistake in an estimator's code, and not a hard sample.
_MISTAKES = (TypeError, NameError, AttributeError, ImportError)


class Estimand(NamedTuple):
    """What a number estimates: the estimator's name, the keys to it within the result, and a curve's time."""

    estimator: str
    parts: tuple[str, ...] = ()
    time: float | None = None

    @property
    def stem(self) -> str:
        return ": ".join(filter(None, (self.estimator, *self.parts))) or "estimate"

    @property
    def label(self) -> str:
        return self.stem if self.time is None else f"{self.stem}({self.time:.10g})"


class Reading(NamedTuple):
    estimate: float
    std_error: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    p_value: float = math.nan


@attrs.define
class Outcome:
    readings: dict[Estimand, Reading] = attrs.Factory(dict)
    #: Pairs of a label and a message.
    failures: list[tuple[str, str]] = attrs.Factory(list)
    warnings: list[tuple[str, str]] = attrs.Factory(list)


@attrs.frozen(eq=False)
class Replication:
    """The task that a worker runs for each key."""

    draw: Callable[[Key, np.random.Generator], Any]
    estimators: dict[str, Any]
    times: Array | None
    #: The level of the intervals, or None if only the estimates are needed.
    level: float | None
    root: int

    @classmethod
    def of(cls, draw: Any, estimators: Any, times: Any, level: float | None, root: int) -> "Replication":
        named = (
            {str(name): x for name, x in estimators.items()} if isinstance(estimators, Mapping) else {"": estimators}
        )
        for estimator in named.values() or [estimators]:
            if not (callable(estimator) or any(hasattr(estimator, x) for x in ("fit", "test", "law", "components"))):
                raise TypeError(
                    "An estimator is a model, a law, a process or a function of the data, and several are a mapping "
                    f"from their names. Got {estimator!r}."
                )
            if isinstance(estimator, type):
                raise TypeError(f"{estimator.__name__} is a class. Make the model first, as {estimator.__name__}().")
        if times is not None and not np.isfinite(times := np.unique(widened(times))).all():
            raise ValueError(f"The times must be finite, and got {times.tolist()}.")
        return cls(draw, named, times, level, root)

    def sample(self, key: Key) -> Any:
        return self.draw(key, stream(self.root, (*key, 0)))

    _parameters: dict[str, set[str]] = attrs.field(factory=dict, init=False)

    def __call__(self, key: Key, raised: tuple[type[Exception], ...] = ()) -> Outcome:
        try:
            with recorded_warnings() as caught:
                data = self.sample(key)
        except Exception as error:
            if raised and not isinstance(error, SimulationError):
                raise
            return Outcome(failures=[(Estimand(name).label, _described(error)) for name in self.estimators])
        outcome = self.measured(data, key, raised)
        outcome.warnings += dict.fromkeys(("the sample", str(x.message)) for x in caught)
        return outcome

    def rehearsed(self, key: Key) -> Outcome:
        """One replication in this process, in which a mistake in the arguments raises its own error at once."""
        return self(key, _MISTAKES)

    def measured(self, data: Any, key: Key, raised: tuple[type[Exception], ...]) -> Outcome:
        outcome = Outcome()
        for name, estimator in self.estimators.items():
            whole, rng = Estimand(name), stream(self.root, (*key, 1, zlib.crc32(name.encode())))
            try:
                with recorded_warnings() as caught:
                    readings = dict(self._read(whole, result := _applied(estimator, data, rng, self.level)))
                if isinstance(result, Fit):
                    self._require_parameters(name, set(result.params.index), first=bool(raised))
                for doubt in (x.message for x in caught if isinstance(x.message, ConvergenceWarning)):
                    raise doubt
            except raised:
                raise
            except Exception as error:
                outcome.failures.append((whole.label, _described(error)))
                continue
            outcome.readings |= readings
            outcome.warnings += dict.fromkeys((whole.label, str(x.message)) for x in caught)
            for estimand, reading in readings.items():
                if not is_usable(reading):
                    fault = "is undefined" if math.isnan(reading.estimate) else "is infinite, or was not reached"
                    outcome.failures.append((estimand.label, f"The result {fault}."))
        return outcome

    def _require_parameters(self, name: str, found: set[str], *, first: bool) -> None:
        """If a factor has lost its first level, its other coefficients keep their names and change their meaning."""
        if first:
            self._parameters.setdefault(name, found)
        if lost := self._parameters.get(name, found) - found:
            raise DataError(f"The sample lacks a level, so the fit has no {min(lost)}.")

    def _read(self, estimand: Estimand, result: Any) -> Iterator[tuple[Estimand, Reading]]:
        if isinstance(result, Real | np.bool_) or getattr(result, "shape", None) == ():
            yield estimand, Reading(float(result))
        elif isinstance(result, Estimate):
            yield estimand, self._with_limits(result)
        elif hasattr(result, "p_value") and hasattr(result, "statistic"):
            yield estimand, Reading(float(result.statistic), p_value=float(result.p_value))
        elif isinstance(result, Curve | Path):
            yield from self._read_curve(estimand, result)
        else:
            for part, value in self._parts(result):
                yield from self._read(estimand._replace(parts=(*estimand.parts, key_text(part))), value)

    def _with_limits(self, estimate: Estimate) -> Reading:
        value, error, low, high = estimate.value, estimate.std_error, estimate.lower, estimate.upper
        if None not in (estimate.level, self.level) and estimate.level != self.level:
            raise TypeError(
                f"The study has level={self.level:g}, and the limits of {estimate.name!r} are at {estimate.level:g}. "
                "Give the estimator the same level."
            )
        value = math.inf if estimate._is_late else value
        if math.isnan(low) and math.isnan(high) and math.isfinite(value) and self.level is not None:
            limited = with_limits(value, error, estimate.name, self.level)
            low, high = limited.lower, limited.upper
        return Reading(value, error, low, high)

    def _read_curve(self, estimand: Estimand, curve: Curve | Path) -> Iterator[tuple[Estimand, Reading]]:
        if self.times is None:
            raise TypeError(f"The result for {estimand.label!r} is a curve. Say when to read it, with times=.")
        columns = [curve(self.times)]
        if np.shape(columns[0]) != self.times.shape:
            raise TypeError(f"The result for {estimand.label!r} has several values at each time. Take a total.")
        if not isinstance(curve, Path) and self.level is not None:
            columns += [curve.std_error(self.times), *curve.interval(self.times, self.level)]
        for time, *numbers in zip(self.times.tolist(), *columns, strict=True):
            yield estimand._replace(time=time), Reading(*map(float, numbers))

    def _parts(self, result: Any) -> Any:
        """A result names its own parts by ``_measured(level, timed)``, where ``timed`` says that curves can be read."""
        level = self.level or 0.95
        if isinstance(result, Fit):
            parts: dict[Any, Any] = estimates_in(result.summary(level), level) if len(result.params) else {}
            wanted = result.cumulative if self.times is not None or not parts else {}
            firsts: Any = (next(iter(x.values())) if isinstance(x, Curves) else x for x in wanted.values())
            names = [x.name for x in firsts]
            pairs = zip(names, wanted.items(), strict=True)
            curves = {name if names.count(name) == 1 else f"{name} ({spoken(key)})": x for name, (key, x) in pairs}
            return (parts | curves).items()
        if isinstance(result, MultistateFit):
            return result.occupation().items()
        if hasattr(result, "_measured"):
            return result._measured(level, self.times is not None).items()
        if isinstance(result, list | tuple | np.ndarray):
            return enumerate(result)
        if not hasattr(result, "items"):
            raise TypeError(
                "An estimator returns a number, an Estimate, a test, a curve, a fit, or a mapping of those. "
                f"Got {type(result).__name__}."
            )
        return result.items()


def is_usable(reading: Reading) -> bool:
    return math.isfinite(reading.estimate) or math.isfinite(reading.p_value)


def _applied(estimator: Any, data: Any, rng: np.random.Generator, level: float | None) -> Any:
    if isinstance(estimator, Process):
        return lower(estimator)(data)
    method = getattr(estimator, "fit", None) or getattr(estimator, "test", None) or estimator
    if not callable(method):
        return fit(estimator, data)
    try:
        accepted = inspect.signature(method).parameters
    except ValueError:  # a built-in function with no signature
        return method(data)
    options: dict[str, Any] = {"seed": rng}
    if method is not estimator:  # a user's function may mean something else by these names
        options |= {"progress": False} | ({} if level is None else {"level": level})
    return method(data, **{name: x for name, x in options.items() if name in accepted})


def _described(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
