"""The operations of the calculus that users call. Each result carries its derivation."""

from typing import Any, NamedTuple, TypeVar

import attrs
import sympy as sp
from sympy.core.symbol import Str

from cadlag.calculus.assembly import assemble
from cadlag.calculus.compensation import compensate, without_ties
from cadlag.calculus.differential import Differential, differential
from cadlag.calculus.reduction import add_terms
from cadlag.calculus.setting import Setting, setting_for
from cadlag.calculus.tidying import tidy, tidy_jump
from cadlag.expressions.derivation import Step
from cadlag.expressions.equations import Equation
from cadlag.expressions.limits import left_limit, start
from cadlag.expressions.nodes import OBSERVED, Count, Labelled, Stieltjes, Timed, Total, key_event, t
from cadlag.expressions.notation import Notation
from cadlag.expressions.plane import covariation, is_planar
from cadlag.expressions.printing import subscript, text
from cadlag.expressions.process import Process, labelled
from cadlag.expressions.reading import as_expression, plain, read
from cadlag.expressions.structure import is_subject_level, ordered, parts, substitute
from cadlag.expressions.templates import shown
from cadlag.expressions.typesetting import aligned, formula
from cadlag.filtrations.filtration import unadapted_parts
from cadlag.patience import bounded
from cadlag.processes.graphs import as_law
from cadlag.processes.law import Compensator, Law, Martingale
from cadlag.processes.matrices import MatrixProcess, as_matrix_process, is_matrix
from cadlag.processes.primitives import CountingProcess

P = TypeVar("P", bound=Process)

#: A process that takes more characters than this to write is called X in its derivation.
_LONGEST_UNNAMED = 14


@attrs.define
class Blackboard:
    """One derivation in progress. Its methods apply a rule, record the step, and return the result."""

    setting: Setting
    notation: Notation
    #: The label of each labelled part of the input, to be put back on results.
    labels: dict[sp.Expr, sp.Expr]
    steps: dict[Step, None] = attrs.Factory(dict)

    @classmethod
    def of(cls, law: Law | None, *processes: Any, for_proof: bool = False) -> tuple["Blackboard", list[sp.Expr]]:
        """A blackboard under the law, or else under the one that the processes carry, and the processes on it."""
        readings = [read(process) for process in processes]
        notation = Notation()
        for reading in readings:
            notation |= reading.notation
            for part in unadapted_parts(reading.expr):
                raise ValueError(f"{text(reading.expr)} is not adapted: {text(part)} looks ahead. Use times up to t.")
        law = carried_law(*processes) if law is None else as_law(law)
        setting = setting_for(law, *(reading.expr for reading in readings), for_proof=for_proof)
        labels = {plain(part): part for x in processes for part in ordered(parts(as_expression(x), Labelled))}
        return cls(setting, notation, labels), [setting.enter(reading.expr) for reading in readings]

    def write(self, rule: str, before: sp.Expr, after: sp.Expr, relation: str = "=") -> None:
        self.steps.setdefault(Step(rule, before, after, relation))

    def state_law(self, x: sp.Expr) -> None:
        """Put the lines of the law that bear on x first."""
        if missing := [step for step in self.setting.law_steps(x) if step not in self.steps]:
            self.steps = dict.fromkeys(missing) | self.steps

    def name(self, x: sp.Expr, name: str) -> None:
        self.notation = self.notation.named(x, name)

    def differential(self, x: sp.Expr, *, jump_only: bool = False) -> Differential:
        form = differential(x, self.setting.facts)
        if not self.notation.name_of(x) and len(text(self.notation.shorten(x))) > _LONGEST_UNNAMED:
            self.name(x, "X")
        if not (x.is_Symbol or isinstance(x, Count)):
            if form.continuous and not jump_only:
                self.write("chain rule", shown("dc", x), self._on_measures(form))
            self.write("jump", shown("Δ", x), form.jump)
            self._reduce(form.jump)
        return form

    def _reduce(self, jump: sp.Expr) -> None:
        if (short := tidy_jump(jump, self.setting.facts)) != jump:
            self.write("reduce", jump, short)

    def _on_measures(self, form: Differential) -> sp.Expr:
        terms = []
        for measure in ordered(form.continuous):
            number, coefficient = form.continuous[measure].as_coeff_Mul()
            whole = measure == t or not measure.has_atoms
            terms.append(number * shown("against", coefficient, shown("d" if whole else "dc", measure)))
        return sp.Add(*terms)

    def drift(self, x: sp.Expr, form: Differential) -> Differential:
        """E[dX | F-], for the differential ``form`` of x."""
        self.state_law(sp.Tuple(x, form.jump))
        mean = compensate(form, self.setting)
        if not self.setting.shows_censoring and is_subject_level(x) and self.setting.window == OBSERVED:
            mean = Differential({m: _while_observed(c) for m, c in mean.continuous.items()}, _while_observed(mean.jump))
        mean = Differential(
            add_terms((measure, tidy(c, self.setting.facts)) for measure, c in mean.continuous.items()),
            tidy(mean.jump, self.setting.facts),
        )
        has_atoms = self.setting.has_ties or mean.jump != 0
        line = shown("expect", shown("d", x)), self._on_measures(mean)
        if has_atoms or not any(step.before == line[0] and text(step.after) == text(line[1]) for step in self.steps):
            self.write("mean off atoms" if has_atoms else "mean", *line)
        if has_atoms:
            self.write("mean at an atom", shown("expect", shown("Δ", x)), mean.jump)
        return mean

    def product_of_jumps(self, x: sp.Expr, z: sp.Expr) -> Differential:
        product = self.differential(x, jump_only=True).jump * self.differential(z, jump_only=True).jump
        self.write("product of jumps", shown("Δ", _bracket("square", x, z)), product)
        self._reduce(product)
        return Differential({}, product)

    def untied(self, form: Differential) -> Differential:
        jump = without_ties(form.jump, self.setting)
        short, before = (tidy_jump(part, self.setting.facts) for part in (jump, form.jump))
        if short != before:
            self.write("no ties", before, short)
        return Differential(form.continuous, jump)

    @bounded("deriving the bracket")
    def optional_variation(self, x: sp.Expr, z: sp.Expr) -> sp.Expr:
        result = assemble(self.untied(self.product_of_jumps(x, z)), self.setting.facts)
        self.write("sum the jumps", _bracket("square", x, z), result)
        return result

    @bounded("deriving the bracket")
    def predictable_variation(self, x: sp.Expr, z: sp.Expr) -> sp.Expr:
        result = assemble(self.drift(_bracket("square", x, z), self.product_of_jumps(x, z)), self.setting.facts)
        self.write("integrate", _bracket("angle", x, z), result)
        return result

    def finish(self, kind: type[P], x: sp.Expr, **fields: Any) -> P:
        """The result as a process of this kind, with the derivation so far."""
        derivation = self.setting.derivation(self.steps, self.notation)
        return kind._of(x, derivation, **fields)

    def outside(self, x: sp.Expr) -> sp.Expr:
        """x as users hold it, with its named parts labelled again."""
        x = self.setting.leave(x)
        return x.xreplace(
            {part: label for part, label in self.labels.items() if isinstance(part, Timed | Equation) and part != x}
        )


def _while_observed(x: sp.Expr) -> sp.Expr:
    return OBSERVED * substitute(x, {OBSERVED: sp.S.One})


def _bracket(kind: str, x: sp.Expr, z: sp.Expr) -> sp.Expr:
    return shown(kind, x if x == z else shown("pair", x, z))


def carried_law(*processes: Any) -> Law | None:
    """The one law that the compensators and martingales in these processes belong to."""
    laws = {Law._from_table(table) for process in processes for table in read(process).laws}
    laws |= {law for process in processes if isinstance(law := getattr(process, "law", None), Law)}
    if len(laws) > 1:
        raise ValueError("The processes come from different laws. Say which one holds, with law=.")
    return laws.pop() if laws else None


def count_subscript(x: sp.Expr) -> str | None:
    """What tells the Λ and the M of a count from those of other counts, or None for any other process."""
    if isinstance(x, Total):
        inner = count_subscript(x.args[0])
        return None if inner is None else inner + "•"
    if not isinstance(x, Count):
        return None
    name, event = x.key[0].name.removeprefix("N").removeprefix("_"), key_event(x.key)
    label = name or ("" if event is None else subscript(event))
    return label if label.isdigit() or not label else f"_{label}"


class Decomposition(NamedTuple):
    compensator: Any
    martingale: Any

    def _repr_latex_(self) -> str:
        return aligned(rf"\text{{{name}: }} && {formula(part)}" for name, part in self._asdict().items())


@bounded("deriving the compensator")
def doob_meyer(process: Any, law: Law) -> Decomposition:
    """Split X into its compensator Λ, which is predictable and starts at 0, and the martingale M = X - Λ.

    X is any function of time, counts, hazards, integrals and totals. The filtration is the law's, enlarged by any
    covariates that X mentions. The results are a ``Compensator`` and a ``Martingale``, or for a matrix two matrices.
    """
    if is_matrix(process):
        matrix = as_matrix_process(process)
        drift = MatrixProcess(matrix(t).applyfunc(lambda x: doob_meyer(x, law)[0](t)), matrix.states).named("Λ")
        return Decomposition(drift, (matrix - drift).named("M"))
    board, (x,) = Blackboard.of(law := as_law(law), process)
    mark = count_subscript(x)
    if isinstance(process, CountingProcess) and x.is_Add:  # the sum of its marks, which keeps its name
        key = process._keys[0][:1]
        board.name(x, key[0].name)
        mark = count_subscript(Count(sp.Tuple(*key), t))
    body = assemble(board.drift(x, board.differential(x)), board.setting.facts)
    names = ("", "") if mark is None else ("Λ" + mark, "M" + mark)
    board.name(body, names[0])
    board.write("integrate", body if names[0] else shown("compensator", x), body)
    outside = labelled(board.outside(body), names[0], law._table, (board.setting.leave(x), Str(names[1])))
    compensator = board.finish(Compensator, outside, law=law)
    board.name(x - body, names[1])
    board.write("Doob–Meyer", x - body if names[1] else shown("martingale", x), x - body)
    martingale = as_expression(process) - outside if body != 0 else labelled(as_expression(process), law=law._table)
    return Decomposition(compensator, board.finish(Martingale, martingale, law=law))


def _second(x: Any, z: Any) -> Any:
    if isinstance(z, Law):
        raise TypeError("The second argument is another process. Pass the law by name, as law=.")
    return x if z is None else z


def optional_variation(x: Any, z: Any = None, law: Law | None = None) -> Process:
    """[X, Z], the sum of the products of the jumps, or [X] = [X, X].

    The law is by default the one that X or Z carries, and may be absent. Under one without atoms no two subjects jump
    together, so [ΣM] = ΣN.
    """
    if isinstance(x, Process) and is_planar(x._expr):
        return Process(covariation(x._expr, as_expression(x if z is None else z)))
    board, (first, second) = Blackboard.of(law, x, _second(x, z))
    return board.finish(Process, board.outside(board.optional_variation(first, second)))


def predictable_variation(x: Any, z: Any = None, law: Law | None = None) -> Compensator:
    """⟨X, Z⟩, the compensator of [X, Z], or ⟨X⟩ = ⟨X, X⟩. The law is by default the one that X or Z carries."""
    board, (first, second) = Blackboard.of(law, x, _second(x, z))
    law = as_law(board.setting.law)
    body = labelled(board.outside(board.predictable_variation(first, second)), law=law._table)
    return board.finish(Compensator, body, law=law)


@bounded("changing variables")
def change_of_variables(process: Any, law: Law | None = None) -> Process:
    """X = f(t, processes), rewritten as its start plus integrals against time, hazards and counts.

    The chain rule gives the continuous part, and f(X₋ + ΔX) - f(X₋) the jumps. The derivation shows this normal form.
    """
    board, (x,) = Blackboard.of(law, process)
    body = start(x) + assemble(board.untied(board.differential(x)), board.setting.facts)
    board.write("integrate", x, body)
    return board.finish(Process, board.outside(body))


@bounded("integrating by parts")
def integration_by_parts(x: Any, z: Any, law: Law | None = None) -> Process:
    """X Z, rewritten as X(0) Z(0) + ∫ X₋ dZ + ∫ Z₋ dX + [X, Z]."""
    board, (first, second) = Blackboard.of(law, x, z)
    integrals = start(first * second) + Stieltjes(left_limit(first), second) + Stieltjes(left_limit(second), first)
    body = integrals + board.optional_variation(first, second)
    by_parts = integrals + _bracket("square", first, second)
    board.write("integration by parts", first * second, by_parts)
    board.write("insert the bracket", by_parts, body)
    return board.finish(Process, board.outside(body))
