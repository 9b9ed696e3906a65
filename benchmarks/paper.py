"""The paper's simulation studies, each with its conclusions. Exits with the names of those whose conclusions fail.

The command line may name some studies. Where the paper gives no design, a study's docstring has the one used here.
"""

import sys
import time

import paper_appendix
import paper_curves
import paper_regression

STUDIES = {x.__name__: x for part in (paper_curves, paper_regression, paper_appendix) for x in part.STUDIES}


def main(names):
    for name in set(names) - set(STUDIES):
        return f"There is no study {name!r}. The studies are {', '.join(STUDIES)}."
    failed = []
    for name in names or STUDIES:
        start, findings = time.perf_counter(), list(STUDIES[name]())
        print(f"{name} ({time.perf_counter() - start:.0f} s)", *findings, sep="\n  ", flush=True)
        failed += [name] * (not all(x.holds for x in findings))
    return ", ".join(failed) or 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
