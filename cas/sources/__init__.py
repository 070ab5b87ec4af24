"""What can be mounted: the Source protocol, the registry, and a folder for each kind."""
