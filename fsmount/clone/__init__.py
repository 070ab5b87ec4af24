"""A lazy git work tree: a commit, the writable layer, and a real git directory."""
