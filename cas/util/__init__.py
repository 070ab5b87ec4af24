"""Helpers that know no tree: text, documents, files, threads, tasks and compression."""
