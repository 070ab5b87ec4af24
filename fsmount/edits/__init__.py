"""The writable layer: edits in an ordinary directory (upper), over a tree (lower)."""
