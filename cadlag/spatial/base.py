"""What the families share: a window, formulas with parameters, and the way from those to patterns and curves."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import attrs
import numpy as np
import sympy as sp

from cadlag.expressions.derivation import Derivation, Step
from cadlag.expressions.names import latex_text
from cadlag.expressions.nodes import t
from cadlag.expressions.printing import latex, text
from cadlag.expressions.typesetting import aligned
from cadlag.models.intervals import normal_interval, require_level
from cadlag.models.results import Estimate
from cadlag.numeric.distances import is_undefined, with_limit
from cadlag.replication import require_count, root_seed
from cadlag.spatial.coordinates import SECOND, Given, Points, as_formula, bind, lag, r, require_symbols
from cadlag.spatial.first_events import FirstEvent, Reader
from cadlag.spatial.patterns import PointPattern
from cadlag.spatial.regions import Ball, Box, Chart, Clock, Region, as_window

Params = Mapping[Any, Any] | None
Seed = int | np.random.Generator | None

_MOST_DRAWS = 20_000

#: What a field is a formula in: parameters alone, a point, the distance and the lag, or any of those for two points.
CONSTANT, POINT, DISTANCE, PAIR = ({"of": name} for name in ("constant", "point", "distance", "pair"))


def on_diagonal(x: sp.Expr) -> sp.Expr:
    """A formula in a pair, where the two points are one."""
    return x.xreplace({r: sp.S.Zero, lag: sp.S.Zero} | {second: axis for axis, second in SECOND.items()})


def as_constant(role: str, x: Any) -> sp.Expr:
    require_symbols(role, x := as_formula(x), ())
    if x.is_negative:
        raise ValueError(f"The {role} is at least 0, and got {text(x)}.")
    return x


@attrs.frozen(eq=False)
class Asked:
    """A region, with what grows in it, the values of the parameters, and how any simulation is to be run."""

    region: Region
    clock: Clock | None
    given: Given
    draws: int
    seed: int

    @property
    def chart(self) -> Chart:
        return self.region._chart(self.clock)


@attrs.frozen(repr=False)
class PointProcess:
    """A law for points in a window. On a window that is time alone, ``r`` is the lag."""

    window: Box = attrs.field(converter=as_window)

    _title: ClassVar[str]

    def __attrs_post_init__(self) -> None:
        axes, spans = list(self.window._ends), self.window._spans
        allowed = {"constant": [], "point": axes, "distance": [*spans], "pair": [*axes, *map(SECOND.get, axes), *spans]}
        for field, x in list(self._formulas()):
            of = field.metadata["of"]
            x = x.xreplace({r: lag}) if of in ("distance", "pair") and r not in spans else x
            require_symbols(field.name, x, allowed[of])
            x = with_limit(with_limit(x), lag)
            if of == "pair" and is_undefined(on_diagonal(x)):
                raise ValueError(
                    f"The {field.name} {text(x)} has no value where the two points meet. Write it in the distance r, "
                    "or give that value in a sympy.Piecewise."
                )
            object.__setattr__(self, field.name, x)

    def _formulas(self) -> Iterator[tuple[Any, sp.Expr]]:
        return ((x, getattr(self, x.name)) for x in attrs.fields(type(self)) if "of" in x.metadata)

    def _bound(self, params: Params) -> Given:
        """The values of the parameters, once the formulas have been checked at them."""
        return bind(params, sp.Tuple(*(x for _, x in self._formulas())))

    def _draw(self, given: Given, rng: np.random.Generator) -> Points:
        raise NotImplementedError

    def _steps(self, chart: Chart) -> list[Step]:
        """From the definition to the void probability, and to the hazard if the region grows."""
        raise NotImplementedError

    def _reader(self, asked: Asked) -> Reader:
        raise NotImplementedError

    def _asked(self, region: Region, clock: Clock | None, params: Params, draws: int, seed: Seed) -> Asked:
        if require_count("draws", draws, 2) > _MOST_DRAWS:
            raise ValueError(f"draws is at most {_MOST_DRAWS:,}, and got {draws:,}. Average over several seeds.")
        return Asked(region, clock, self._bound(params), draws, root_seed(seed))

    @property
    def derivation(self) -> Derivation:
        """From the definition to the chance that the window is empty. ``first_event`` has that for any region."""
        return Derivation(tuple(self._steps(self.window._chart())))

    def simulate(self, params: Params = None, *, seed: Seed = None) -> PointPattern:
        """One pattern. ``params`` has a value for each symbol and unknown function, as for ``cadlag.simulate``."""
        rng = np.random.default_rng(root_seed(seed))
        return PointPattern._of(self.window, self._draw(self._bound(params), rng))

    def void_probability(
        self,
        region: Region | None = None,
        params: Params = None,
        *,
        level: float = 0.95,
        draws: int = 1000,
        seed: Seed = 0,
    ) -> Estimate:
        """P(N(B) = 0) for a region B in the window, by default all of it.

        A family with no exact formula takes a mean over ``draws``, and gives its standard error and its interval.
        """
        require_level(level)
        reader = self._reader(self._asked(self.window._holding(region), None, params, draws, seed))
        value, error = (x.item() for x in reader("survival", np.zeros(1)))
        if not reader.is_simulated:
            return Estimate(value, 0, value, value, name="void probability")
        limits = np.clip(normal_interval(np.asarray(value), np.asarray(error), level, "linear"), 0, 1)
        return Estimate(value, error, *limits, name="void probability", level=level)

    def first_event(
        self,
        region: Region | None = None,
        params: Params = None,
        *,
        around: Any = None,
        draws: int = 1000,
        seed: Seed = 0,
    ) -> FirstEvent:
        """The survival curve and the hazard of the first point.

        Parameters
        ----------
        region
            Where to wait for the first point in time. By default it is the whole window.
        around
            In place of a region, a point in space. A ball grows from there until it meets the edge of the window,
            and its radius is the time. In a window with no time axis this is the default, from the middle.
        draws, seed
            For a family with no exact formula. All times share the draws.
        """
        clock: Clock = "time" if around is None and t in self.window._ends else "radius"
        if clock == "radius" and region is not None:
            raise ValueError("A region is for waiting in time. For a growing radius give only its centre, as around=.")
        whole = self.window._holding(region if clock == "time" else self._largest_ball(around))
        asked = self._asked(whole, clock, params, draws, seed)
        reader = self._reader(asked)
        return FirstEvent(reader.continued(self._steps(asked.chart)), whole, clock, reader)

    def _largest_ball(self, around: Any) -> Ball:
        space = self.window._space
        ends = np.array([self.window._ends[axis] for axis in space]).reshape(-1, 2)
        centre = ends.mean(axis=1) if around is None else np.atleast_1d(np.asarray(around, dtype=float))
        if not space or centre.shape != (len(space),) or not ((ends[:, 0] < centre) & (centre < ends[:, 1])).all():
            raise ValueError(f"around is a point in {space} strictly inside {self.window!r}, and got {around!r}.")
        radius = abs(ends - centre[:, None]).min()
        return Ball(radius, **{axis.name: c for axis, c in zip(space, centre, strict=True)})

    def __repr__(self) -> str:
        given = "".join(f", {field.name}={text(x)}" for field, x in self._formulas())
        options = ((x, getattr(self, x.name)) for x in attrs.fields(type(self)) if x.kw_only and "of" not in x.metadata)
        given += "".join(f", {x.name}={value!r}" for x, value in options if value != x.default)
        return f"{type(self).__name__}({self.window!r}{given})"

    def _repr_latex_(self) -> str:
        rows = (f"{latex_text(field.name.replace('_', ' '))} = {latex(x)}" for field, x in self._formulas())
        return aligned([latex_text(f"{self._title} on {self.window!r}"), *rows])
