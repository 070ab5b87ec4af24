"""The Remote Asset and CAS server, and the Keep server."""
