"""Directories on this machine."""
