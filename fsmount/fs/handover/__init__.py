"""The journal, which a daemon keeps in memory for the next one."""
