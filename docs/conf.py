"""The site: ``sphinx-build -W -c docs . build/site``, from the root of the checkout.

The pages are plain Markdown. The README is the first, and its table of pages is the site's navigation.
"""

import re

import torch_hpr

project = "torch-hpr"
release = torch_hpr.__version__
html_theme = "furo"
html_title = project
html_show_copyright = False

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/**", "checkpoints/README.md"]
# So that a link to a heading works as it does on a code host.
myst_heading_anchors = 4

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True


def add_navigation(app, name, source):
    if name == root_doc:
        table = source[0].partition("## Pages")[2]
        pages = dict.fromkeys(re.findall(r"\]\(([\w/-]+)\.(?:md|rst)\)", table))
        source[0] += "\n```{toctree}\n:hidden:\n" + "\n".join(pages) + "\n```\n"


def keep_maths_as_text(app, what, name, target, options, lines):
    """Bars and stars are maths in our docstrings, as in |x| and (*batch, H), and not markup."""
    for number, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[number] = re.sub(r"(`+)[^`]*\1|[|*]", lambda found: found[0] if found[1] else "\\" + found[0], line)


def write_index(app, error):
    """A web server opens index.html."""
    if error is None and app.builder.format == "html":
        (app.outdir / "index.html").write_bytes((app.outdir / f"{root_doc}.html").read_bytes())


def setup(app):
    app.connect("source-read", add_navigation)
    # Before napoleon, which adds markup of its own.
    app.connect("autodoc-process-docstring", keep_maths_as_text, priority=400)
    app.connect("build-finished", write_index)
