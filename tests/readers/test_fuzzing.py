import pytest

from tools.fuzz_readers import TARGETS, fuzz

# Kafka's tests run this one, as it needs that extra.
NEEDS_KAFKA = "msgpack_columns"


@pytest.mark.long
@pytest.mark.parametrize("target", [name for name in TARGETS if name != NEEDS_KAFKA])
def test_our_parsers_agree_with_independent_readers(target):
    assert fuzz(target, 200)["read"] > 33
