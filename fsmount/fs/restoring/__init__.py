"""How a new daemon finds the entries of the inodes that it has inherited."""
