"""What only git before 2.44 needs: an index of its own for `git diff COMMIT`."""
