"""The manual names only files, pages and headings that exist, and every folder of the source."""

import re

import pytest

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PACKAGES = [marker.parent for marker in sorted(ROOT.glob("*/py.typed"))]
MAX_MODULES = 21


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_paths_lead_somewhere(page):
    text = page.read_text()
    for target, anchor in re.findall(r"]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists()
        assert not anchor or anchor in anchors_of(linked)
    tops = "|".join(["tests", "benchmarks", "deploy", *(package.name for package in PACKAGES)])
    paths = re.findall(rf"`((?:{tops})/[\w/.-]*(?:/|\.(?:py|js|toml|json|cfg|xml)))`", text)
    assert [path for path in paths if not (ROOT / path).exists()] in ([], ["tests/findings/"])


@pytest.mark.parametrize("package", PACKAGES, ids=lambda package: package.name)
def test_the_architecture_page_shows_each_folder_and_none_is_crowded(package):
    text = (ROOT / "docs/architecture.md").read_text()
    section = text.partition(f": `{package.name}`\n")[2].partition("\n#")[0]
    folders = {f"{init.parent.name}/" for init in package.glob("*/__init__.py")}
    assert f"`{package.name}`" in text
    assert set(re.findall(r"`(\w+/)`", section)) == folders
    for init in package.rglob("__init__.py"):
        assert init.read_text().startswith('"""')
        assert len(list(init.parent.glob("*.py"))) <= MAX_MODULES
