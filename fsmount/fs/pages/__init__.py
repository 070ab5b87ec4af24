"""Filling the kernel's page cache ahead of a scan, which saves a round trip for each file."""
