import re
import subprocess
import sys
from pathlib import Path

import cadlag as cl

MODULES = (cl, cl.models, cl.verification, cl.datasets, cl.zoo, cl.spatial)
SYMBOLS = {"t", "x", "y", "z", "r", "lag"}


def python(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], capture_output=True, encoding="utf-8", **options)


def test_the_tour(tmp_path):
    run = python("-m", "cadlag", cwd=tmp_path)
    assert (run.returncode, run.stderr) == (0, "")
    for words in ("⟨M⟩ = ∫ Y·(1 − ΔA) dA", "Holds (symbolic)", "Refuted (exact)", "1/(ΣY·(ΣY − ΣΔN))", "0.7529"):
        assert words in run.stdout
    assert [path.name for path in tmp_path.iterdir()] == ["cadlag-tour.png"]


def test_the_tour_refuses_a_folder_that_is_not_there(tmp_path):
    run = python("-m", "cadlag", "--figure", str(tmp_path / "absent" / "x.png"))
    assert (run.returncode, run.stdout) == (2, "")
    assert "does not exist" in run.stderr


def test_theory_loads_no_heavy_library():
    program = """
import sys, cadlag as cl
N = cl.CountingProcess("N")
law = cl.Law({N: 1})
cl.verify(cl.IsMartingale(cl.doob_meyer(N**2, law)[1], law))
print(sorted({"numba", "matplotlib", "pandas", "hypothesis", "scipy"} & sys.modules.keys()))
"""
    assert python("-c", program).stdout.strip() == "[]"


def test_every_export_is_there_and_documented():
    for module in MODULES:
        for name in set(module.__all__) - SYMBOLS:
            assert getattr(module, name).__doc__, name


def test_the_readme_example(capsys):
    readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    exec(readme.split("```python")[1].split("```")[0], {})
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("∫ Y·(1 − ΔA) dA", "Refuted", "placebo"))


def test_the_api_page_lists_every_export():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    exported = {f"{module.__name__}.{name}" for module in MODULES for name in set(module.__all__) - SYMBOLS}
    listed = {x for x in re.findall(r":: (\S+)", page) if x.rpartition(".")[0] in (m.__name__ for m in MODULES)}
    assert listed == exported - {module.__name__ for module in MODULES}


def test_the_extension_guide_names_every_module_that_knows_its_node():
    root = Path(cl.__file__).parent
    knowing = (x for x in root.rglob("*.py") if re.search(r"\bReached\b", x.read_text(encoding="utf-8")))
    guide = (Path(__file__).parents[1] / "docs" / "extending.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"(?m)^\| `([\w.]+)`", guide))
    assert listed == {".".join(x.relative_to(root).with_suffix("").parts) for x in knowing}
