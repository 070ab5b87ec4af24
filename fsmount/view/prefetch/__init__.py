"""Speculation: nothing for one file, and more as a reader proves to be scanning."""
