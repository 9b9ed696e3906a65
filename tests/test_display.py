import re

import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from objects import A, N, S_hat, Y, general, mu

import cadlag as cl
from cadlag import integral, t, total

Lambda, M = cl.doob_meyer(N, general)
SHARE = (total(N) / total(Y)).named("p")


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        (general, "Law(E[dN | F₋] = Y dA)"),
        (M, "M = N − Λ,  where Λ = ∫ Y dA"),
        (S_hat, "Ŝ = ∏(1 − dÂ),  where Â = ∫ 1/ΣY dΣN"),
        (integral(total(Y) / total(Y), A), "∫ 1{ΣY > 0} dA"),
        (t * integral(t * N.left, N), "t·(∫ s·N₋ dN)"),
        (1 / (mu * (1 - A.jump)), "1/(μ·(1 − ΔA))"),
        (SHARE**2 * (1 - SHARE), "p²·(1 − p),  where p = ΣN/ΣY"),
        (SHARE * total(N), "(ΣN)²/ΣY"),
        (N.jump_time(2), "inf{t : N ≥ 2}"),
    ],
)
def test_text(value, shown):
    assert repr(value) == shown


def test_a_derivation_reads_line_by_line():
    assert str(cl.predictable_variation(M).derivation).splitlines()[-4:] == [
        "reduce           │      = ΔN + Y·(ΔA)² − 2·ΔN·ΔA",
        "mean off atoms   │ E[d[M] | F₋] = Y dAᶜ",
        "mean at an atom  │ E[Δ[M] | F₋] = Y·(1 − ΔA)·ΔA",
        "integrate        │ ⟨M⟩ = ∫ Y·(1 − ΔA) dA",
    ]


def test_the_sum_of_marks_keeps_its_name():
    marked = cl.CountingProcess("N", marks=("a", "b"))
    steps = str(cl.doob_meyer(marked, cl.Law({marked: {"a": 1, "b": 2}}))[1].derivation)
    assert "N = N_a + N_b" in steps
    assert steps.endswith("M = N − Λ")


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        ((N + 1) / (t + 1), r"\frac{N + 1}{t + 1}"),
        (mu * (N + 1) / (t * (t + 1)), r"\frac{\mu\,\left(N + 1\right)}{t\,\left(t + 1\right)}"),
        (mu * integral(Y, t), r"\mu\,\int_{0}^{t} Y \,ds"),
        (total(Y * N) ** 2, r"{\left({\textstyle\sum}\left(Y\,N\right)\right)}^{2}"),
        (cl.Process(sp.sqrt(N + 1)), r"\sqrt{N + 1}"),
        (7 * (N > 1), r"7 \cdot\,\mathbf{1}\{N > 1\}"),
        (cl.ProductIntegral(-A - N), r"\prod_{(0,t]}\left(1 - d\left(N + A\right)\right)"),
    ],
)
def test_latex_has_the_brackets_that_it_needs_and_no_more(value, shown):
    assert cl.latex(value).splitlines()[1] == shown


def test_latex():
    assert r"\int_{0}^{t} \frac{1}{{Y}_{\bullet}} \,d{N}_{\bullet}" in S_hat._repr_latex_()
    assert sp.latex(M(t) ** 2) == r"\left(N - \Lambda\right)^{2}"
    assert sp.latex(mu * N) == r"\mu\,N"
    for value in (cl.models.KaplanMeier().derivation, cl.verify(cl.IsMartingale(M**2 - Lambda, general))):
        assert value._repr_latex_().replace("–", "").isascii()


@given(st.text("\\{}$%&#^_~<> x", min_size=1))
def test_names_stay_text_in_latex(special):
    name = rf"{special}\evil{special}"
    count = cl.CountingProcess(name, event=name)
    law = cl.Law({count: cl.AtRisk(count) * cl.Covariate(name) * sp.Symbol(name) * sp.Function(name)(t)})
    shown = cl.doob_meyer(count, law)[1].named(name).derivation.latex()
    assert r"\evil" not in shown
    bare = re.sub(r"\\\\|\\[{}$%&#_]|\{[<>]\}", "", shown)
    assert bare.count("{") == bare.count("}")
    assert not set(bare) & set("$%#~<>")
    assert bare.count("&") == 3 * len(shown.splitlines()[1:-1])
