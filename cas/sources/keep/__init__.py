"""Arvados collections and projects as trees, and storing a local tree in Keep."""
