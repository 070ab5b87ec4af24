"""Arvados Keep: manifests, block servers and the API server."""
