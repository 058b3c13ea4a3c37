import pytest

from tools.fuzz_readers import TARGETS, fuzz


@pytest.mark.long
@pytest.mark.parametrize("target", TARGETS)
def test_our_parsers_agree_with_independent_readers(target):
    assert fuzz(target, 200)["read"] > 33
