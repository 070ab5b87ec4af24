"""What a mount has shown, from which follow the inodes and times that it shows after a move."""
