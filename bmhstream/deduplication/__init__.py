"""Drop the documents that are near a kept one. It needs `text` and `readers`, and no store."""
