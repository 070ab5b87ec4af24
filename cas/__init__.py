"""Content-addressed trees: their model, cache, fetching and protocols. No FUSE in here."""
