"""The on-disk block cache. docs/cache.md gives its format and invariants."""
