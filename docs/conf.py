import os
import sys
from pathlib import Path

from sphinx import addnodes

import cadlag

sys.path.append(str(Path(__file__).parent / "_extensions"))
os.environ["TQDM_DISABLE"] = "1"  # a progress bar writes to stderr, which fails a page

project = "cadlag"
release = cadlag.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline", "course"]
exclude_patterns = ["_build", "jupyter_execute"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 2
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 300
nb_output_stderr = "error"
nb_render_markdown_format = "myst"

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"

html_theme = "furo"
html_title = "cadlag"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["outputs.css"]


PUBLIC = {"cadlag.", *(f"cadlag.{name}." for name in ("datasets", "models", "spatial", "verification", "zoo"))}


def hide_private_modules(app, doctree):
    for node in list(doctree.findall(addnodes.desc_addname)):
        if node.astext() not in PUBLIC:
            node.parent.remove(node)


def setup(app):
    app.connect("doctree-read", hide_private_modules)
    app.extensions["sphinx-mathjax-offline"].parallel_read_safe = True  # it only copies files, and does not say so
