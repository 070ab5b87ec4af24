"""The fetch engine: merging, batching, ranges, retries and verification, for every source."""
