import pytest

from bmhstream import SketchStore
from tests.connectors.spark.support import MARKS
from tests.doc_examples import ROOT, blocks, pages, run_page
from tools.spark_cluster import environment

pytestmark = MARKS


@pytest.mark.usefixtures("java")
@pytest.mark.parametrize("page", pages("spark"), ids=lambda page: page.name)
def test_the_examples_that_need_spark_run(page, tmp_path_factory, tmp_path):
    variables = environment(tmp_path_factory.mktemp("spark"), "local[2]", {})
    outputs = run_page(page, tmp_path, needs="spark", env=variables, timeout=300)
    if page == ROOT / "docs" / "scaling.md":
        shown = next(block.code for block in blocks(page) if block.language == "text")
        assert shown in "".join(outputs.values())
        with (
            SketchStore(tmp_path / "shop.bmh") as batch,
            SketchStore(tmp_path / "live.bmh") as live,
        ):
            assert list(batch) == ["ann", "bob", "cy"]
            assert dict(batch) == dict(live)
