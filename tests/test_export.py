import functools
import pickle
import pkgutil
import re
import shutil
import subprocess
from pathlib import Path

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from objects import FIVE, A, N, S_hat, Y
from shown import gallery

import cadlag as cl
from cadlag import models, t

HOSTILE = r"<script>$\evil{ &%#_^~[*`x`*$"
shown = functools.cache(gallery)


def displays(value):
    found = {kind: getattr(value, f"_repr_{kind}_", lambda: None)() for kind in ("latex", "html", "markdown")}
    return {kind: text for kind, text in found.items() if text}


def test_the_gallery_has_every_public_class():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    classes = {pkgutil.resolve_name(x) for x in re.findall(r"autoclass:: (cadlag\.(?!spatial)\S+)", page)}
    assert {x for x in classes if not any(isinstance(value, x) for value in shown("dose"))} == set()


def test_everything_has_a_notebook_display_in_which_names_stay_text():
    for value in shown(HOSTILE):
        found = displays(value)
        assert found, type(value)
        assert "<script>" not in found.get("html", "") + found.get("markdown", ""), type(value)
        assert r"\evil" not in found.get("latex", "") + found.get("markdown", "") + cl.latex(value), type(value)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("name", ["dose", HOSTILE, "größe µ ≥ 5 β"])
def test_the_export_compiles(name, tmp_path):
    long = pd.DataFrame({name: np.geomspace(1e-9, 1e9, 90), "[x]": np.nan, "inf": -np.inf})
    text = cl.latex(name, shown(name), long, long[name][:3], cl.verification.catalogue(), document=True)
    (tmp_path / "notes.tex").write_text(text, encoding="utf-8")
    command = ["pdflatex", "-no-shell-escape", "-halt-on-error", "-interaction=nonstopmode", "notes.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1500:]
    assert r"Overfull \vbox" not in done.stdout


def test_everything_can_be_pickled():
    for value in shown("dose"):
        again = pickle.loads(pickle.dumps(value))
        assert displays(again) == displays(value), type(value)
        assert str(getattr(again, "derivation", "")) == str(getattr(value, "derivation", "")), type(value)
        for name in (name for kind in type(value).__mro__ for name in getattr(kind, "__annotations__", ())):
            assert hasattr(again, name) == hasattr(value, name), (type(value), name)


def test_a_table_in_latex():
    assert cl.latex(models.Estimate(1.5e-7, 0.25, name="a_b")).splitlines() == [
        r"\begin{tabular}{lrrrr} \hline",
        r"{}quantity & estimate & std$\_$error & lower & upper \\ \hline",
        r"{}a$\_$b & $1.5 \times 10^{-7}$ & $0.25$ & -- & -- \\",
        r"\hline",
        r"\end{tabular}",
    ]


def test_letters_that_pdflatex_lacks_give_a_warning():
    with pytest.warns(UserWarning, match="cannot set the characters '死'"):
        assert r"\DeclareUnicodeCharacter{6B7B}" in cl.latex("死", document=True)


def test_what_has_no_latex_is_refused():
    with pytest.raises(TypeError, match="no LaTeX for object"):
        cl.latex(object())


def test_every_plot_takes_axes_and_keeps_to_the_style():
    palette = {"#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"}  # Okabe and Ito's
    before = dict(mpl.rcParams)
    plots = [value.plot for value in shown(HOSTILE) if hasattr(value, "plot")]
    assert len(plots) >= 14
    for plot in plots:
        ax = mpl.figure.Figure().subplots()
        assert plot(ax=ax) is ax
        ax.figure.draw_without_rendering()  # a name that is read as mathematics fails here
        for line in ax.lines:
            colour = mpl.colors.to_rgb(line.get_color())
            assert len(set(colour)) == 1 or mpl.colors.to_hex(colour) in palette or line.get_alpha() == 0, plot
    assert dict(mpl.rcParams) == before


def test_the_style_can_be_used_by_name():
    with plt.style.context("cadlag.style"):
        assert mpl.rcParams["axes.prop_cycle"].by_key()["color"][0].lower() == "#0072b2"


def corners(line, time):
    x, y = line.get_data()
    return list(y[x == time])


def test_a_path_is_drawn_with_its_jumps_upright():
    ax = cl.lower(S_hat)(FIVE, exact=True).plot(label="_S")
    assert corners(ax.lines[0], 3) == pytest.approx([4 / 5, 8 / 15])
    assert [x.get_text() for x in ax.get_legend().get_texts()] == ["_S"]
    line = cl.lower(A + cl.Process(t >= 0.77))(params={A: {0.31: 0.5}}).plot(until=1).lines[0]
    assert corners(line, 0.31) + corners(line, 0.77) == pytest.approx([0, 0.5, 0.5, 1.5])
    assert len(cl.lower(N - cl.integral(Y, t))(FIVE).plot().lines) == 5


def test_curves_and_paths_share_a_legend():
    ax = models.KaplanMeier().fit(FIVE).plot(label="_first")
    cl.lower(S_hat)(FIVE).plot(ax, label="second")
    assert [x.get_text() for x in ax.get_legend().get_texts()] == ["_first", "second"]


def test_a_path_with_no_end_asks_for_one():
    with pytest.raises(ValueError, match="until="):
        cl.lower(cl.Process(t))().plot()


def test_a_history_is_drawn_with_its_events_and_censorings():
    rows = {"id": [1, 1, 2], "entry": [1, 2, 0], "time": [2, 5, 3], "event": [0, 1, 0]}
    events, censored = cl.EventHistory.from_frame(rows, entry="entry", id="id").plot().lines
    assert (events.get_xydata().tolist(), censored.get_xydata().tolist()) == ([[5, 0]], [[3, 1]])
