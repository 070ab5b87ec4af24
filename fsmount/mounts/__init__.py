"""Mounts as any process sees them: finding, asking, checking and unmounting them."""
