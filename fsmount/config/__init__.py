"""The config file and the lock file."""
