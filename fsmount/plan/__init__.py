"""What a mount is asked for: the table of settings, the config file, the lock and the plan."""
