"""Merging, batching, retries and verification, written once for all sources."""
