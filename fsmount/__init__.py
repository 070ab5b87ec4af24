"""The fsmount daemon and its command line."""
