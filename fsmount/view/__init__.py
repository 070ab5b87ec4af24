"""A lazy tree as a reader sees it, and the policy for fetching ahead. It knows no FUSE."""
