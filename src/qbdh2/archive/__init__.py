"""Our own format, for `save` and `load`. docs/format.md describes it."""
