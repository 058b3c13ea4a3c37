from tests.readers.conftest import any_block_size, read, reads_clean, refusal  # noqa: F401
