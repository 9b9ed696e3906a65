"""The course's Sphinx extension: tags for exercises, a check of every verdict, and lessons as notebooks."""

import re
import zipfile
from pathlib import Path

import nbformat
from docutils import nodes
from sphinx.util import logging

FOLDER = "lessons/"
ARCHIVE = "cadlag-course.zip"
#: For each of the course's tags, the tag that myst-nb acts on and the words on the button that opens the cell.
TAGS = {
    "exercise": ("remove-output", None),
    "solution": ("hide-cell", "the solution"),
    "drawing": ("hide-input", "the code of this figure"),
}
#: Verdicts must be refutations in the cells with these tags, and must hold in all others.
REFUTED = {"refuted", "exercise"}
KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}

logger = logging.getLogger(__name__)


def expand_tags(app, docname, source):
    def options(match):
        tag, words = TAGS[match[1]]
        prompts = f'\n:mystnb: {{code_prompt_show: "Show {words}", code_prompt_hide: "Hide {words}"}}'
        return f":tags: [{match[1]}, {tag}]{prompts if words else ''}"

    source[0] = re.sub(rf"^:tags: \[({'|'.join(TAGS)})\]$", options, source[0], flags=re.MULTILINE)


def add_download_link(app, doctree):
    if app.env.docname.startswith(FOLDER):
        name = Path(app.env.docname).name
        link = f'<p class="notebook"><a href="{name}.ipynb" download>Download as a notebook</a></p>'
        doctree.next_node(nodes.section).insert(1, nodes.raw("", link, format="html"))


def verdicts(cell):
    texts = (output.get("text") or output.get("data", {}).get("text/plain", "") for output in cell.get("outputs", ()))
    return re.findall(r"^  (Holds|Refuted|Undecided) \(", "\n".join(texts), flags=re.MULTILINE)


def wrong_verdicts(notebook):
    for cell in notebook.cells:
        tags, found = set(cell.metadata.get("tags", ())), set(verdicts(cell))
        expected = "Refuted" if tags & REFUTED else "Holds"
        if found != {expected} and (found or tags & {*REFUTED, "solution"}):
            yield f"expected the verdict {expected}, and got {sorted(found)} from {cell.source.splitlines()[-1]!r}"


def missing_parts(notebook):
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    tags = {tag for cell in code for tag in cell.metadata.get("tags", ())}
    parts = {
        "derivation": any(".derivation" in cell.source for cell in code),
        "verified claim": any("Holds" in verdicts(cell) for cell in code if not cell.metadata.get("tags")),
        "figure": any("image/png" in output.get("data", ()) for cell in code for output in cell.outputs),
        "real data": any("cl.datasets." in cell.source for cell in code),
        "exercise with its solution": {"exercise", "solution"} <= tags,
    }
    return [f"the lesson has no {name}" for name, is_there in parts.items() if not is_there]


def for_students(notebook):
    """With no outputs, no links into the site, and the solution folded."""
    cells = []
    for number, cell in enumerate(notebook.cells):
        if cell.cell_type == "code":
            folded = {"solution", "drawing"} & set(cell.metadata.get("tags", ()))
            title = "# Solution\n" * ("solution" in folded)
            metadata = {"jupyter": {"source_hidden": True}} if folded else {}
            cells.append(nbformat.v4.new_code_cell(title + cell.source, id=f"cell-{number}", metadata=metadata))
        else:
            words = re.sub(r"\[([^\]]+)\]\([\w./#-]+\.md[\w#-]*\)", r"\1", cell.source)
            cells.append(nbformat.v4.new_markdown_cell(words, id=f"cell-{number}"))
    return nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": KERNEL})


def check_and_export(app, error):
    if error or app.builder.format != "html":
        return
    executed, site = Path(app.env.mystnb_config.output_folder), Path(app.outdir)
    lessons = [name for name in app.env.toctree_includes["index"] if name.startswith(FOLDER)]
    for name in sorted(app.env.found_docs):
        if (file := executed / f"{name}.ipynb").exists():
            notebook = nbformat.read(file, as_version=4)
            for problem in [*wrong_verdicts(notebook), *(missing_parts(notebook) if name in lessons else ())]:
                logger.warning(problem, location=name)
            if name in lessons:
                nbformat.write(for_students(notebook), site / f"{name}.ipynb")
    with zipfile.ZipFile(site / ARCHIVE, "w", zipfile.ZIP_DEFLATED) as archive:
        for number, name in enumerate(lessons, start=1):
            archive.write(site / f"{name}.ipynb", f"{number:02}-{Path(name).name}.ipynb")


def setup(app):
    app.connect("source-read", expand_tags)
    app.connect("doctree-read", add_download_link)
    app.connect("build-finished", check_and_export)
    return {"parallel_read_safe": True}
