"""A tree as a filesystem. Nothing in here knows a protocol."""
