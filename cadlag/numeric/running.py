"""Running a compiled program on data."""

import ast
import math
import warnings
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import attrs
import numpy as np
import sympy as sp

from cadlag.data.columns import Array, refuse
from cadlag.data.history import EventHistory
from cadlag.errors import CannotDerive, ConvergenceWarning, DataError
from cadlag.expressions.limits import left_limit
from cadlag.expressions.nodes import Count, InState, Stack, key_event, label_value, t
from cadlag.expressions.printing import text
from cadlag.expressions.structure import is_random, is_step, is_subject_level, surface
from cadlag.numeric.arithmetic import FLOATS, FRACTIONS, Floats
from cadlag.numeric.binding import HazardValue, Values, atoms_of
from cadlag.numeric.compiler import compile_expression
from cadlag.numeric.grid import Grid
from cadlag.numeric.inverting import Inversion
from cadlag.numeric.own.division import divide_work, source_of
from cadlag.numeric.own.refining import run_timelines
from cadlag.numeric.own.timelines import Plan, Reads
from cadlag.numeric.renewal import Part, RenewalSum
from cadlag.numeric.special import solved
from cadlag.numeric.sweep import Inputs, Sweep
from cadlag.numeric.writer import Program

_POINTS = 12
_MOST_PASSES = 40
_MOST_ADDED_TIMES = 500_000
_WORST_ERROR = 1e-5


@attrs.frozen(eq=False, slots=False)
class Runner:
    """A program with its inputs. It repeats the sweep on a finer grid until the integrals are accurate."""

    expr: sp.Expr
    history: EventHistory | None
    values: Values
    numbers: Floats
    grid: Grid
    #: What a caller who runs one expression at many values keeps between the runs.
    kept: dict[str, Any] | None = None

    def __attrs_post_init__(self) -> None:
        if self.numbers.exact and self.program.items["renewals"]:
            raise CannotDerive(
                "A renewal sum or an inverse is computed numerically. Use exact=False, or closed_form()."
            )
        if self.numbers.exact and self.program.degree == math.inf:
            raise CannotDerive(
                f"Cannot compute {text(self.expr)} exactly: between jumps it integrates something that is not a "
                "polynomial in t, or has a condition that changes at a random time. Use exact=False."
            )
        if self.kept is None:
            attrs.evolve(self.values, hazards=self._hazards).require(self.expr)
        self._inputs, self._own_inputs  # noqa: B018

    @cached_property
    def _programs(self) -> tuple[Program, Program | None]:
        """The sweep's program, and that of the parts which run on each subject's own timeline."""
        if self.numbers.exact or self.history is None:
            return compile_expression(self.expr), None
        return divide_work(self.expr, self.kept is not None)

    @property
    def program(self) -> Program:
        return self._programs[0]

    @property
    def source(self) -> str:
        return source_of(*self._programs)

    @cached_property
    def _hazards(self) -> dict[Any, HazardValue]:
        return {atoms_of(hazard): value for hazard, value in self.values.hazards.items()}

    @cached_property
    def _inputs(self) -> Inputs:
        return self._inputs_of(self.program)

    @cached_property
    def _own_inputs(self) -> Inputs | None:
        return None if self._programs[1] is None else self._inputs_of(self._programs[1])

    def _inputs_of(self, program: Program) -> Inputs:
        items, history, hazards = program.items, self.history, self._hazards
        causes, covariates, states, clusters = [], [], [], []
        if history is not None:
            causes = cause_codes(items["components"], history)
            covariates = [history._covariate(x.column, x.levels) for x in items["covariates"]]
            states = [state_code(node, history) for node in items["states"]]
            require_fixed(program.fixed, history)
            clusters = list(map(history._clusters, items["clusters"]))
            if clusters and history._weight is not None:
                refuse(history._weight != 1, "A subject of a cluster has a weight", "Repeat the whole cluster instead.")
        parameters = [self.numbers.constant(self.values.symbols[symbol]) for symbol in items["parameters"]]
        functions = [self.values.functions[function] for function in items["functions"]]
        atoms = [hazards[hazard] for hazard in items["hazards"]]
        renewals = [(self._inversion if len(x) == 2 else self._renewal_sum)(*x) for x in items["renewals"]]
        return Inputs(
            history, self.numbers, causes, covariates, parameters, functions, atoms, states, renewals, clusters
        )

    def _inversion(self, value: sp.Expr, rising: sp.Expr) -> Inversion:
        def path(x: sp.Expr) -> Callable[[Array], Array]:
            runner = attrs.evolve(self, expr=x)
            return lambda times: runner.run(times)[1]

        times = self.grid.times if is_random(rising) else np.zeros(1)
        return Inversion(path(value), path(rising), times, is_step(rising) and is_random(rising))

    def _renewal_sum(self, stay: Any, first: Any, kernel: Any, last: Any, shifts: sp.Tuple, power: Any) -> RenewalSum:
        def part(matrix: sp.Tuple, shift: float = 0) -> Part:
            x = Stack(*(entry for row in matrix for entry in row))
            now, before = (Runner(y, None, self.values, FLOATS, Grid.of(None)) for y in (x, left_limit(x)))

            def values(times: Array, left: bool) -> Array:
                return (
                    (before if left else now).run(times + shift)[1].T.reshape(len(times), len(matrix), len(matrix[0]))
                )

            marks = np.unique(now._fixed_times()) - shift
            return Part(values, marks[marks > 1e-12 * shift])

        elapsed, beyond = map(float, shifts.subs(self.values.symbols))
        if min(elapsed, beyond) < 0:
            raise ValueError(f"A length of time must be at least 0, and got {min(elapsed, beyond):g}.")
        return RenewalSum(
            part(stay, elapsed + beyond), part(first, elapsed), part(kernel), part(last, beyond), float(power)
        )

    def _fixed_times(self, program: Program | None = None) -> Array:
        """The breaks of the formula, and the atoms of its hazards."""
        program = program or self.program
        atoms = (np.array(self._hazards[hazard].times, float) for hazard in program.items["hazards"])
        return np.concatenate([self._times(program.breaks), *atoms])

    def _times(self, expressions: list[sp.Expr]) -> Array:
        times = np.array(
            [float(x.subs(self.values.symbols)) for x in expressions if x.subs(self.values.symbols).is_finite]
        )
        return times[times > 0]

    def _on_timelines(self, reads: Array | Reads) -> Array:
        """The own program's values: with the axes (subject, entry, time), or (row, entry), or totalled."""
        program, inputs = self._programs[1], self._own_inputs
        assert program is not None
        assert inputs is not None
        can_slice = isinstance(reads, str) and reads == "end" and program.degree == 0
        plan = Plan(self.grid, self._fixed_times(program), self._times(program.lags), program.items, reads, can_slice)
        values, error = run_timelines(
            loaded(program, False), inputs, plan, self.kept, totalled=not is_subject_level(self.expr)
        )
        self._warn(error)
        return values

    def _warn(self, error: float) -> None:
        if error > _WORST_ERROR:
            warnings.warn(
                f"An integral in {text(self.expr)[:300]} did not converge: its relative error may be {error:.1g}. "
                "Look for an integrand that is unbounded or that oscillates.",
                ConvergenceWarning,
                stacklevel=5,
            )

    def at_end(self) -> Array:
        """The entries of a ``Stack`` that stands still outside follow-up, at the end: (entry) or (subject, entry)."""
        own = None if self._programs[1] is None else self._on_timelines("end")
        if own is not None and is_subject_level(self.expr):
            return own[..., 0]
        if own is not None and len(own) == len(self.expr.args) and (numbers := _multiples(self.expr)) is not None:
            return np.asarray(numbers * own[:, 0])
        return self._swept(self.grid.times[-1:], own)[1][..., 0]

    def at_rows(self) -> Array:
        """A subject's process at the end of each row of the data."""
        if self._programs[1] is not None:
            return self._on_timelines("rows")[:, 0]
        return self._swept(None, None, at_rows=True)[1]

    def run(self, times: Array | None) -> tuple[Grid, Array]:
        """The values at these times, or else at every time of the grid, with the grid that was used."""
        if self._programs[1] is None:
            return self._swept(times, None)
        grid = self.grid.including(np.concatenate([self._fixed_times(x) for x in self._programs]))
        own = self._on_timelines(times := grid.times if times is None else times)
        if is_subject_level(self.expr):
            return grid, own if isinstance(self.expr, Stack) else own[:, 0]
        return grid, self._swept(times, own)[1]

    def _swept(self, times: Array | None, given: Array | None, *, at_rows: bool = False) -> tuple[Grid, Array]:
        program, inputs = self.program, self._inputs
        extra = [self._fixed_times()]
        if self.history is not None and program.lags:
            extra.append(np.add.outer(self.history._time[self.history._code > 0], self._times(program.lags)).ravel())
        grid = self.grid.including(np.concatenate(extra if times is None else [*extra, times]))
        adaptive = program.degree >= _POINTS and not self.numbers.exact
        if adaptive:  # neither a peak nor a rate that dies away may fall between the points of one long cell
            grid = grid.including(grid.times[-1] * np.append(np.arange(1, 128) / 128, 0.25 ** np.arange(4, 20)))
        evaluate, size = loaded(program, self.numbers.exact), len(grid.times)
        for _ in range(_MOST_PASSES):
            asked = None if times is None else grid.locate(times)[0]
            sweep = Sweep(
                inputs,
                grid,
                asked,
                _POINTS if adaptive else int(program.degree) + 1,
                adaptive=adaptive and (asked is None or len(asked) > 0),
            )
            sweep.given, sweep.at_rows = given, at_rows
            with np.errstate(all="ignore"):
                used, values = grid, evaluate(sweep)
            grid = grid.including(np.concatenate(sweep.wanted)) if sweep.wanted else grid
            if grid is used or len(grid.times) > 4 * size + _MOST_ADDED_TIMES:
                break
        self._warn(sweep.error)
        return used, values


@lru_cache(maxsize=256)
def _multiples(x: Stack) -> Array | None:
    """The numbers, if each entry is a number times a total of its own. No sweep is then needed."""
    numbers, totals = zip(*(entry.as_coeff_Mul() for entry in x.args), strict=True)
    return np.array(numbers, dtype=float) if totals == surface(x) else None


def cause_codes(keys: list[sp.Tuple], history: EventHistory) -> list[int]:
    codes = [history._cause_code(key_event(key), key[0].name) for key in keys]
    for i, code in enumerate(codes):
        if code > 0 and code in codes[:i] and history.causes:
            first, second = (text(Count(key, t)) for key in (keys[codes.index(code)], keys[i]))
            raise DataError(f"{first} and {second} would count the same events. Give each its own cause, with event=.")
    return codes


def state_code(node: sp.Expr, history: EventHistory) -> int:
    edges = [key_event(key) for key in node.args[1]] if isinstance(node, InState) else history.causes
    return history._state_code(label_value(node.args[0]), edges)


def require_fixed(covariates: list[sp.Expr], history: EventHistory) -> None:
    for covariate in covariates:
        cure = "The formula takes it to be fixed. Put it in the integrand, as in total(integral(Z, N))."
        history._require_constant(covariate.column, history._covariate(covariate.column), cure)


@lru_cache(maxsize=1024)
def loaded(program: Program, exact: bool) -> Callable[[Any], Any]:
    numbers = FRACTIONS if exact else FLOATS
    namespace = {name: getattr(numbers, name) for name in ("number", "divide", "multiply", "cancel", "gap", "choose")}
    for name, item in program.library.items():
        namespace[name] = numbers.function(item) if isinstance(item, type) else numbers.constant(item)
    namespace |= {"np": np, "solved": solved}
    exec(compile(_freeing(program.source), "<cadlag>", "exec"), namespace)
    return namespace["evaluate"]  # type: ignore[no-any-return]


def _freeing(source: str) -> ast.Module:
    """The source with each array deleted after its last use, so that memory does not grow with the formula."""
    module = ast.parse(source)
    main = module.body[0]
    assert isinstance(main, ast.FunctionDef)
    uses = [{node.id for node in ast.walk(line) if isinstance(node, ast.Name)} for line in main.body]
    own = {
        line.targets[0].id
        for line in main.body
        if isinstance(line, ast.Assign) and isinstance(line.targets[0], ast.Name)
    }
    for line, names in zip(main.body, uses, strict=True):
        own -= names if isinstance(line, ast.FunctionDef | ast.Return) else set()
    for k in reversed(range(len(uses))):
        main.body[k + 1 : k + 1] = [ast.parse(f"del {name}").body[0] for name in sorted(own & uses[k])]
        own -= uses[k]
    return module
