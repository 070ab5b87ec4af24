"""The on-disk block cache. docs/cache-format.md gives its format and invariants."""
