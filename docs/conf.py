"""The manual as a site: `make docs`. Its pages are plain Markdown, so that they can be read in the repository too."""

import re

from sphinx.application import Sphinx

project = html_title = "ggt-lab"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "literal"  # as backticks are in Markdown
napoleon_numpy_docstring = False


def for_the_site(_app: Sphinx, _page: str, source: list[str]) -> None:
    """The README is the front page, and a code block's title is its caption."""
    text = source[0].replace("../README.md#", "index.md#")
    source[0] = re.sub(r'^```(\w+) title="(.+)"$', r"```{code-block} \1\n:caption: \2\n", text, flags=re.MULTILINE)


def untyped(_app: Sphinx, what: str, _name: str, _thing: object, _options: object, lines: list[str]) -> None:
    """Napoleon takes whatever stands before an attribute's first colon for its type."""
    if what == "attribute" and lines:
        lines[0] = f": {lines[0]}"


def setup(app: Sphinx) -> None:
    from pygments.lexers import TextLexer

    app.add_lexer("csv", TextLexer)
    app.connect("source-read", for_the_site)
    app.connect("autodoc-process-docstring", untyped, priority=1)
