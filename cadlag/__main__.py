"""A tour: from a written compensator to a verified estimate on real data."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from textwrap import indent

import cadlag as cl
from cadlag import models


def tour(figure: Path) -> Iterator[tuple[str, object]]:
    """Each stop of the tour, as a heading and what to show under it."""
    N = cl.CountingProcess("N")
    Y = cl.AtRisk(N)
    A = cl.CumulativeHazard("A")
    law = cl.Law({N: cl.Compensator(Y, against=A)})
    yield "Write the compensator, dΛ = Y dA. The hazard A may have atoms ΔA, and X₋ is a left limit.", law

    Lambda, M = cl.doob_meyer(N, law)
    yield "Derive the martingale.", M.derivation

    V = cl.predictable_variation(M)
    yield "Derive its bracket.", V.derivation

    yield "Prove a claim.", cl.verify(cl.IsMartingale(M**2 - V, law))
    yield "Refute a plausible one.", cl.verify(cl.IsMartingale(M**2 - Lambda, law))

    A_hat = cl.integral(1 / cl.total(Y), cl.total(N)).named("Â")
    S_hat = cl.ProductIntegral(-A_hat).named("Ŝ")
    yield "Build Nelson–Aalen and Kaplan–Meier as expressions. Σ sums over subjects.", S_hat

    estimator = models.Estimator(S_hat, law, name="share in remission")
    yield "Derive Greenwood's variance.", estimator.derivation
    yield "Lower it. This is the code that runs.", cl.lower(estimator.variance).source.rstrip()

    curves = estimator.fit(cl.datasets.drug6mp(), by="arm")
    yield "Fit both arms of the 6-MP leukaemia trial (Freireich et al., 1963), with 95% limits.", curves

    from matplotlib.figure import Figure

    canvas = Figure(figsize=(7, 4.8), layout="constrained")
    curves.plot(canvas.subplots()).set(xlabel="weeks", title="6-MP against placebo, with 95% pointwise intervals")
    canvas.savefig(figure, dpi=150)
    yield "Draw them.", f"Saved {figure}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m cadlag", description=__doc__)
    parser.add_argument("--figure", type=Path, default=Path("cadlag-tour.png"), help="where to save the figure")
    figure = parser.parse_args().figure
    if not figure.parent.is_dir():
        parser.error(f"the folder {figure.parent} does not exist. Create it, or give --figure another path.")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")  # a pipe on Windows would otherwise fail on ∫
    for number, (heading, result) in enumerate(tour(figure), start=1):
        print(f"{number}. {heading}\n\n{indent(str(result), '    ')}\n", flush=True)


if __name__ == "__main__":
    main()
