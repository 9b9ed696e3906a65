"""The names on docs/paper.md are real, and what it says of a theorem is what the tests establish."""

import ast
import inspect
import pydoc
import re
from functools import cache, reduce
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import test_verification

from cadlag.verification import catalogue

ROOT = Path(__file__).parent.parent
PAGE = (ROOT / "docs/paper.md").read_text(encoding="utf-8")
CLASSES = re.findall(r"autoclass:: (\S+)", (ROOT / "docs/api.md").read_text(encoding="utf-8"))
RECIPE = re.findall(r"^studies:.*\n((?:\t.*\n)+)", (ROOT / "Makefile").read_text(encoding="utf-8"), re.MULTILINE)[0]
VERIFIED = {"proved": "symbolic", "exact": "exact"}
METHODS = (*VERIFIED, "Monte Carlo", "R", "by hand", "direct")


@cache
def source(path):
    return (ROOT / path).read_text(encoding="utf-8") if (ROOT / path).is_file() else ""


def function(path, name):
    """The source of a function, up to the next line that is not indented."""
    found = re.search(rf"^def {name}\(.*\n(?:[ )].*\n|\n)*", source(path), re.MULTILINE)
    return found[0] if found else ""


@cache
def studies():
    trees = (ast.parse(source(path)) for path in ROOT.glob("benchmarks/paper_*.py"))
    lists = (x.value for tree in trees for x in tree.body if ast.unparse(x).startswith("STUDIES = "))
    return {x.id for found in lists for x in ast.walk(found) if isinstance(x, ast.Name)}


def is_established(name, method):
    """Whether the catalogue's test demands that the claim hold: it must accept that verdict, and no other."""
    theorem = catalogue()[name]

    def accepts(holds):
        def verify(claim, method, **_):
            refuted = None if method == "symbolic" else False
            return SimpleNamespace(holds=holds if claim is theorem.claim else refuted, counterexample=None)

        with mock.patch.multiple(test_verification, verify=verify, assert_it_can_be_run_again=mock.Mock()):
            try:
                test_verification.test_each_theorem_holds_and_its_near_miss_does_not(name, method)
            except AssertionError:
                return False
        return True

    return accepts(True) and not accepts(None)


def faults_of_call(call):
    dotted, _, arguments = call.partition("(")
    first, *rest = dotted.split(".")
    roots = {"cl": "cadlag", "models": "cadlag.models"} | {x.rpartition(".")[2]: x for x in CLASSES}
    try:
        found = reduce(getattr, rest, pydoc.locate(roots[first]))
    except (KeyError, AttributeError):
        yield f"no call {dotted}"
        return
    for keyword in re.findall(r"(\w+)=", arguments):
        if keyword not in inspect.signature(found).parameters:
            yield f"{dotted} takes no {keyword}="
    for word in re.findall(r'"[^"]+"', arguments):
        if word not in inspect.getdoc(found):
            yield f"{dotted} documents no {word}"


def faults_of_check(method, name):
    if name.startswith("“"):
        if (name := name.strip("“”")) not in catalogue():
            yield f"no theorem {name}"
        elif method not in VERIFIED or not is_established(name, VERIFIED[method]):
            yield f"{name} is not established as {method}"
    elif "::" in (name := name.strip("`")):
        module, test = name.split("::")
        if not (text := function(f"tests/test_{module}.py", f"test_{test}")):
            yield f"no test {name}"
        elif method in VERIFIED and f'"{VERIFIED[method]}"' not in text:
            yield f"{name} does not use the {VERIFIED[method]} method"
    else:
        script, _, study = name.partition(" ")
        if not source(f"benchmarks/{script}") or f"python benchmarks/{script}\n" not in RECIPE:
            yield f"make studies runs no {script}"
        if (study or script == "paper.py") and study not in studies():
            yield f"no study {study}"


def rows(page):
    for table in re.findall(r"^\| Item \| Call \| Check \|\n.*\n((?:\|.*\n)+)", page, re.MULTILINE):
        yield from (line.strip("| ").split(" | ") for line in table.splitlines())


def faults(page):
    for item, calls, checks in rows(page):
        for call in re.findall(r"`([^`]+)`", calls) or [f"for {item}"]:
            yield from faults_of_call(call)
        for check in checks.split("<br>"):
            method, _, names = check.partition(": ")
            if method not in METHODS:
                yield f"no method {method}"
            for name in names.split(", "):
                yield from faults_of_check(method, name)
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page):
        text = source(f"docs/{path}") if path else page
        headings = [x.lower().replace(" ", "-") for x in re.findall(r"^#+ (.*)", text, re.MULTILINE)]
        if not text or (anchor and anchor not in headings):
            yield f"no page {path}#{anchor}"


def test_every_name_on_the_page_is_real():
    assert list(faults(PAGE)) == []


def test_no_row_is_passed_over_and_every_study_is_named():
    body = PAGE[PAGE.index("## Introduction") : PAGE.index("## Not covered")]
    assert len(list(rows(body))) == body.count("\n|") - 2 * body.count("\n| Item |") > 0
    assert set(re.findall(r"`paper\.py (\w+)`", body)) == studies()


@pytest.mark.parametrize(
    ("right", "wrong", "fault"),
    [
        ("LoweredCurve.band", "LoweredCurve.bands", "no call LoweredCurve.bands"),
        ("kind=", "sort=", "LoweredCurve.band takes no sort="),
        ("arjas", "aryas", 'Fit.plot_check documents no "aryas"'),
        ("Greenwood", "Redwood", "no theorem Redwood"),
        ("Greenwood", "state counts", "state counts is not established as proved"),
        ("Greenwood", "out-of-fold identity", "out-of-fold identity is not established as proved"),
        ("direct", "proved", "bands::any_weight does not use the symbolic method"),
        ("direct", "obvious", "no method obvious"),
        ("any_weight", "any", "no test bands::any"),
        ("six_states", "shares", "no study shares"),
        ("laws.py", "speed.py", "make studies runs no speed.py"),
        ("zoo.md", "farm.md", "no page farm.md#"),
        ("zoo.md", "zoo.md#lions", "no page zoo.md#lions"),
    ],
)
def test_a_false_row_is_found(right, wrong, fault):
    page = (
        "| Item | Call | Check |\n| --- | --- | --- |\n"
        '| [x](zoo.md) | `LoweredCurve.band(kind=)`, `Fit.plot_check("arjas")` | '
        "proved: “Greenwood”<br>direct: `bands::any_weight`<br>Monte Carlo: `laws.py`, `paper.py six_states` |\n"
    )
    assert list(faults(page.replace(right, wrong))) == [fault]
