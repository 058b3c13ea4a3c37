import re
from itertools import pairwise

import pytest

from tests.doc_examples import SERVICES, blocks, pages, run_page

# On these, a text block is the whole output of the example before it, with no timing in it.
EXACT_PAGES = {"README.md", "cli.md", "corpus.md", "customers.md", "stream.md"}


@pytest.mark.long
@pytest.mark.parametrize("page", pages(), ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page, tmp_path):
    for block in blocks(page):
        where = f"{page.name}, line {block.line}"
        assert block.needs in (None, *SERVICES), f"{where}: no test starts that service"
        assert block.language not in ("", "bash", "shell", "console", "py", "pycon"), (
            f"{where}: mark the block as sh, python or text"
        )
    printed = run_page(page, tmp_path)
    if page.name in EXACT_PAGES:
        shown = {a.line: b.code for a, b in pairwise(blocks(page)) if b.language == "text"}
        assert shown
        assert {line: printed[line] for line in shown} == shown


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", pages(), ids=lambda page: page.name)
def test_the_links_of_a_page_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text(encoding="utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def page_of(folder, text):
    page = folder / "page.md"
    page.write_text(text.replace("~~~", "```"))
    return page


def test_blocks_share_a_folder_and_variables(tmp_path):
    page = page_of(
        tmp_path,
        "~~~sh\necho 20 > n\n~~~\n~~~python\nn = int(open('n').read())\n~~~\n"
        "<!-- not run: it fails -->\n~~~sh\nfalse\n~~~\n"
        "<!-- needs: kafka -->\n\n~~~python\nn += STEP\n~~~\n"
        "1. In a list:\n   ~~~python\n   print(n)\n   ~~~\n",
    )
    assert run_page(page, tmp_path) == {2: "", 5: "", 18: "20\n"}
    assert run_page(page, tmp_path, needs="kafka", replace={"STEP": "2"})[18] == "22\n"


@pytest.mark.parametrize(
    "block", ["sh\nfalse\ntrue", "sh\nfalse | cat", "python\n1 / 0", "python\nraise SystemExit"]
)
def test_a_broken_example_is_named_by_its_line(tmp_path, block):
    page = page_of(tmp_path, f"~~~sh\ntrue\n~~~\n~~~{block}\n~~~\n")
    with pytest.raises(AssertionError, match=r"page\.md, line 5"):
        run_page(page, tmp_path)
