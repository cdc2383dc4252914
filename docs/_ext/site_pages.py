"""Makes a site of pages that are written to be read in the repository.

The README becomes the first page, and its table of pages becomes the navigation. A line that ends
in `<!-- generated: NAME -->` is replaced by that part of the reference.
"""

import os
import re
from pathlib import Path
from typing import Any

import reference
from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx import addnodes
from sphinx.application import Sphinx

DOCS = Path(__file__).resolve().parent.parent
ROOT, GENERATED = DOCS.parent, DOCS / "generated"
# Where the site has the pages that the repository keeps outside docs/.
MOVED = {
    ROOT / "README.md": DOCS / "index.md",
    ROOT / "CHANGELOG.md": GENERATED / "changelog.md",
    ROOT / "CONTRIBUTING.md": GENERATED / "contributing.md",
    ROOT / "examples": GENERATED / "gallery" / "index.rst",
    **{path: GENERATED / "gallery" / f"{path.stem}.rst" for path in ROOT.glob("examples/*.py")},
}


def with_site_links(text: str, page: Path) -> str:
    """Point the links of a page in the repository at where the site has their targets."""

    def moved(link: re.Match[str]) -> str:
        target = (page.parent / link[0]).resolve()
        path = os.path.relpath(MOVED.get(target, target), MOVED.get(page, page).parent)
        return Path(path).as_posix()

    return re.sub(r"(?<=\]\()[\w./-]+(?=[#)])", moved, text)


def navigation(index: str) -> str:
    """A toctree for each bold row of the README's table, with the pages in the rows below it."""
    parts = re.findall(r"^\| \*\*(.+)\*\* .*\n((?:\| \[.*\n)+)", index, re.MULTILINE)
    trees = []
    for caption, rows in parts:
        pages = re.findall(r"^\| \[(.+?)\]\((.+?)\)", rows, re.MULTILINE)
        entries = "".join(f"{title} <{path}>\n" for title, path in pages)
        trees.append(f"\n```{{toctree}}\n:caption: {caption}\n:hidden:\n\n{entries}```\n")
    return "".join(trees)


def moved_page(page: Path) -> str:
    return with_site_links(page.read_text("utf-8"), page)


def write_generated_pages(app: Sphinx) -> None:
    pages = {GENERATED / f"{name}.md": text for name, text in reference.python_pages()}
    pages |= {
        MOVED[ROOT / name]: moved_page(ROOT / name) for name in ("CHANGELOG.md", "CONTRIBUTING.md")
    }
    GENERATED.mkdir(exist_ok=True)
    for path, text in pages.items():
        path.write_text(text, "utf-8")


def adapt_page(app: Sphinx, name: str, source: list[str]) -> None:
    if name == "index":
        index = moved_page(ROOT / "README.md")
        source[0] = index + navigation(index)
    elif not name.startswith("generated/"):
        text = with_site_links(source[0], DOCS / f"{name}.md")
        marker = r"(?m)^.*<!-- generated: (.+) -->$"
        source[0] = re.sub(marker, lambda found: reference.part(found[1]), text)


def link_public_names(app: Sphinx, document: nodes.document) -> None:
    """Make `GMV`, `rf.backtest(…)` or `result.holdings` a link to its entry in the reference."""
    no_links = nodes.reference, nodes.title, nodes.term, addnodes.pending_xref
    for code in list(document.findall(nodes.literal)):
        target = reference.full_name(code.astext())
        if target and not isinstance(code.parent, no_links):
            link = addnodes.pending_xref("", refdomain="py", reftype="obj", reftarget=target)
            code.parent.replace(code, link)
            link += code


def write_formula(writer: Any, node: nodes.Element) -> None:
    """Browsers typeset MathML themselves, so the site needs no script or font from elsewhere."""
    is_block = isinstance(node, nodes.math_block)
    mathml = tex2mathml(node.astext().strip(), as_block=is_block)
    # Browsers put no space around a function's name, and too much around a bar or a slash.
    mathml = re.sub(r"<mi>(log|det)</mi>", r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)
    mathml = re.sub(r"<mo([^>]*>[|/‖]</mo>)", r'<mo lspace="0" rspace="0"\1', mathml)
    writer.body.append(mathml)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_crossref_type("setting", "setting", objname="setting")  # so that the search finds each
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("builder-inited", write_generated_pages)
    app.connect("source-read", adapt_page)
    app.connect("doctree-read", link_public_names)
