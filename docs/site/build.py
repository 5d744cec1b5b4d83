"""The Markdown pages and the generated reference to a site, whose links are then checked."""

import re
import shutil
import tempfile
from collections.abc import Iterator
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit

from sphinx.cmd.build import build_main

from docs.site import reference
from docs.site.examples import FIGURES, PAGES, ROOT

_BESIDES = ["CHANGELOG.md", "CITATION.cff", "LICENSE", "data/README.md"]


def build(target: Path) -> list[str]:
    """Builds the site, and returns its faults."""
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "source")
        _gather(source)
        settings = ["-c", str(Path(__file__).parent), "-d", str(Path(scratch, "cache"))]
        if build_main(["-q", "-W", "--keep-going", *settings, str(source), str(target)]):
            return ["Sphinx gave the warnings above."]
    return list(broken_links(target))


def _gather(source: Path) -> None:
    """The README is the front page, and the lists under its heading *Manual* are the menu."""
    shutil.copytree(FIGURES, source / FIGURES.relative_to(ROOT))
    for path in [*PAGES[1:], *(ROOT / name for name in _BESIDES)]:
        copy = source / path.relative_to(ROOT)
        copy.parent.mkdir(exist_ok=True)
        copy.write_text(path.read_text("utf-8").replace("](../README.md", "](../index.md"), "utf-8")
    front, menu = PAGES[0].read_text("utf-8"), {}
    for title, text in re.findall(
        r"^### (.*)\n((?:[^#].*\n|\n)*)", front.split("## Manual")[1], re.M
    ):
        menu[title] = re.findall(r"\]\(([^)#]+)\.md\)", text)
    (source / "reference").mkdir()
    for name, text in reference.pages():
        (source / "reference" / f"{name}.rst").write_text(text, "utf-8")
        menu.setdefault("Reference", []).append(f"reference/{name}")
    for title, names in menu.items():
        front += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {title}", *names, "```\n"])
    (source / "index.md").write_text(front, "utf-8")


class _Links(HTMLParser):
    def __init__(self, page: Path) -> None:
        super().__init__()
        self.anchors: set[str | None] = {""}
        self.links: list[tuple[str, str]] = []
        self.feed(page.read_text("utf-8"))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        attributes = dict(attrs)
        self.anchors.add(attributes.get("id"))
        if link := attributes.get("href") or attributes.get("src"):
            self.links.append((tag, link))


def broken_links(site: Path) -> Iterator[str]:
    """Links to nothing, and scripts, styles or images that would need a network."""
    pages = {page.resolve(): _Links(page) for page in site.rglob("*.html")}
    for page, found in pages.items():
        for tag, link in found.links:
            parts = urlsplit(link)
            if parts.scheme or parts.netloc:
                sound = tag == "a"
            else:
                target = (page.parent / unquote(parts.path)).resolve() if parts.path else page
                sound = target.exists()
                sound &= target not in pages or unquote(parts.fragment) in pages[target].anchors
            if not sound:
                yield f"{page.name} has a broken link: {link}"
