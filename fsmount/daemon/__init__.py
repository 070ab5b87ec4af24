"""The life of a mount: starting, reporting and stopping."""
