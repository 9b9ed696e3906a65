"""Any written estimator, fitted with the variance that the calculus derives for it."""

import itertools
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import attrs
import sympy as sp
from sympy.core.symbol import Str

from cadlag.calculus.delta import influence, reweighted
from cadlag.calculus.reduction import finite_values
from cadlag.calculus.setting import setting_for
from cadlag.calculus.variance import derive_variance
from cadlag.data.columns import refuse
from cadlag.data.history import EventHistory
from cadlag.data.observations import Observations
from cadlag.data.partitions import Partitioned
from cadlag.data.risk_tables import needs_subjects
from cadlag.expressions.derivation import Derivation
from cadlag.expressions.limits import rewrite
from cadlag.expressions.nodes import Count, CovariateValue, Jump, Left, Product, Risk, Total, is_increasing, t
from cadlag.expressions.printing import text
from cadlag.expressions.process import Process
from cadlag.expressions.reading import plain
from cadlag.expressions.structure import component_keys, parts, substitute, surface
from cadlag.models.curves import Curves
from cadlag.models.influence import Influence, require_independent_parts
from cadlag.models.intervals import Transform, require_transform
from cadlag.models.lowered import LoweredCurve, Mapped
from cadlag.models.partitioned.counting import risk_table
from cadlag.models.robust import robust_variance
from cadlag.numeric.arithmetic import FLOATS
from cadlag.numeric.grid import Grid
from cadlag.numeric.lowering import Path, lower
from cadlag.numeric.running import cause_codes, require_fixed
from cadlag.numeric.subjects import Sample
from cadlag.processes.graphs import as_law
from cadlag.processes.law import Law
from cadlag.processes.primitives import Covariate


@attrs.frozen(init=False, repr=False)
class Estimator:
    """A smooth function of integrals, product integrals and plug-in solutions, with its variance derived.

    The variance is about the target: the same expression with each count replaced by its compensator. It is the
    predictable variation of the first-order error, with the estimates plugged in. A law with atoms gives variances of
    Greenwood's type, and one without gives Aalen's. Totals over risk sets count as given.

    Parameters
    ----------
    expression
        The estimator, built from totals.
    law
        The law of one subject, or a ``StateGraph``. Without one, the variance is the robust one that ``fit`` describes.
    name
        What tables and plots call the estimate.
    transform
        The scale of its intervals. By default it is "log-log" for a product integral that falls and for 1 less it,
        "log" for any other estimator whose form shows that it is not negative, and "linear" otherwise.
    """

    #: The estimator.
    expression: Process
    law: Law | None
    name: str
    transform: Transform

    def __init__(
        self, expression: Any, law: Any = None, *, name: str = "estimate", transform: Transform | None = None
    ) -> None:
        process = expression if isinstance(expression, Process) else Process(expression)
        scale = _natural_scale(plain(process)) if transform is None else require_transform(transform)
        Estimator.__attrs_init__(self, process, None if law is None else as_law(law), name, scale)
        # An estimator with no variance is refused before it meets data.
        if law is None:
            reweighted(plain(process), plain(Covariate("ξ")))
        else:
            self._unless_robust  # noqa: B018

    @property
    def variance(self) -> Process:
        """The estimated variance, as the expression that ``fit`` runs by default."""
        if self.law is None:
            return robust_variance(self.expression, None, centred=True)
        return derive_variance(self.expression(t), self.law)

    @property
    def _unless_robust(self) -> Process:
        """The variance that a fit with ``robust=False`` runs."""
        return self.variance

    @property
    def derivation(self) -> Derivation:
        """The steps from the expression to its variance."""
        return self.variance.derivation

    @property
    def influence(self) -> Process:
        """One subject's influence, whose squares sum to the robust variance."""
        return influence(self.expression)  # type: ignore[no-any-return]

    def fit(
        self,
        history: EventHistory,
        *,
        by: Hashable = None,
        params: Mapping[Any, Any] | None = None,
        robust: bool = False,
        cluster: Hashable = None,
    ) -> Any:
        """The estimate on these data as a ``Curve``, or ``Curves`` with one for each value of the column ``by``.

        ``params`` gives any unknowns that remain in the expression or its variance, as for ``lower``. With ``robust``
        the variance is the sum of the squares of the subjects' influences, and does not rest on the law. With
        ``cluster`` the influences are first summed within each value of that column. The curve's ``derivation``
        is that of the variance that it has.
        """
        x, options = plain(self.expression), (params, robust or cluster is not None or self.law is None, cluster)
        if isinstance(history, Partitioned):
            if options[1]:
                raise needs_subjects("A robust variance")
            history = risk_table(history, sp.Tuple(x, plain(self._unless_robust)), (), self._require_suitable, by=by)
        self._require_suitable(require_history(history))
        if by is None:
            return self._fit(history, *options)
        # Checked before the split, so that an error counts the rows of the whole table.
        for covariate in sp.Tuple(x, *([] if options[1] else [plain(self._unless_robust)])).atoms(CovariateValue):
            history._covariate(covariate.column, covariate.levels)
        return Curves(by, {label: self._fit(group, *options) for label, group in history.split(by).items()})

    def _require_suitable(self, history: EventHistory) -> None:
        x = plain(self.expression)
        if self.law is not None:
            require_possible(history, self.law, component_keys(x))
        require_fixed([node for node in surface(x, totals=True) if isinstance(node, CovariateValue)], history)

    def _fit(self, history: EventHistory, params: Any, robust: bool = False, cluster: Hashable = None) -> LoweredCurve:
        return self._along(lower(self.expression)(history, params), robust, cluster)

    def _along(self, path: Path, robust: bool, cluster: Hashable) -> LoweredCurve:
        """The curve on the data of a path, with its params."""
        counts = parts(plain(self.expression), Count)
        if self.law is None:
            watched = [node.watched for node in parts(plain(self.expression), Risk)]
        else:
            watched = [setting_for(self.law).facts.risk_keys(Jump(count)) for count in counts]
        at_risk = Risk(frozenset.intersection(*watched or [frozenset()]), t)
        estimate, *variance = path._together(plain(self.expression), *([] if robust else [plain(self._unless_robust)]))
        scale = None if robust else getattr(self._unless_robust, "scale", None)
        if robust:
            assert path._history is not None
            require_independent_parts(path._history, cluster)
        return LoweredCurve(
            self,
            estimate,
            Influence(estimate, cluster) if robust else variance[0],
            path._of(Total(at_risk)),
            path._of(sp.Add(*map(Total, counts))),
            find_influence=partial(Influence, estimate, cluster),
            refit=partial(self._mapped, path, robust, cluster),
            scale=None if scale is None else path._of(scale),
        )

    def _mapped(
        self, path: Path, robust: bool, cluster: Hashable, mapping: Mapped, params: dict[Any, Any]
    ) -> LoweredCurve:
        path = attrs.evolve(path, params={**(path._params or {}), **params})
        return Estimator(mapping(self.expression), self.law, transform="linear")._along(path, robust, cluster)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.expression!r})"

    def _repr_latex_(self) -> str:
        return self.expression._repr_latex_()


def require_history(history: Any) -> EventHistory:
    if not isinstance(history, EventHistory):
        if isinstance(history, Partitioned):
            raise needs_subjects("This model")
        if isinstance(history, Observations):
            raise TypeError(
                f"This needs the event times of an EventHistory, and got {type(history).__name__}. Turnbull, Cox, "
                "Transformation and the parametric models take intervals, PanelCountMean takes panels, "
                "and pairs have margin()."
            )
        raise TypeError(
            f"The data must be an EventHistory, and got {type(history).__name__}. Use EventHistory.from_frame."
        )
    return history


def _natural_scale(x: sp.Expr) -> Transform:
    """The widest scale that the form of x shows it to stay within."""
    share = Count(sp.Tuple(Str("")), t)  # stands for any value between 0 and 1

    def rule(part: sp.Basic) -> sp.Basic:
        if isinstance(part, Product) and is_increasing(-part.integrator):
            return share
        levels = {node: finite_values(node) for node in surface(part)} if part.is_Add else {}
        cases = (substitute(part, dict(zip(levels, case, strict=True))) for case in itertools.product(*levels.values()))
        return (
            sp.Dummy(nonnegative=True)
            if levels and all(levels.values()) and all(c.is_nonnegative for c in cases)
            else part
        )

    form = rewrite(x, rule)
    return "log-log" if form in (share, 1 - share) else "log" if form.is_nonnegative else "linear"


def require_possible(history: EventHistory, law: Law, keys: list[sp.Tuple]) -> None:
    """Refuse events to which the law gives no chance, since the variance was derived without them."""
    components = [key for key, _ in law._table]
    used = set(keys) | {
        key for _, node, _ in setting_for(law).facts.revealed if isinstance(node, Risk) for key in node.watched
    }
    components = [key for key in components if key in used]
    codes = cause_codes(components, history)
    for jump, node, value in setting_for(law).facts.revealed:
        count = jump.args[0]
        unbroken = isinstance(node, Risk) and (history._subject is None or not node.watched)
        if count.key not in keys or isinstance(node, Left) or unbroken:
            continue
        jumps = history._code == codes[components.index(count.key)]
        problem = f"The law lets {text(count)} jump only when {text(node)} = {value}, and it jumps otherwise"
        if isinstance(node, Risk):
            rows = Sample(history, Grid.of(history), FLOATS, codes, []).rows
            cure = "Keep first events only, or allow more: AtRisk() in the law, MeanFunction or MeanFunctionTest."
            refuse(jumps & (rows.at_risk(*map(components.index, node.watched)) == 0), problem, cure)
        else:
            refuse(jumps & (history._covariate(node.column) != float(value)), problem, "Correct the law or the data.")
