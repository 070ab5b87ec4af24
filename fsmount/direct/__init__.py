"""Reading a tree without mounting it."""
