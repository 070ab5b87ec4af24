"""Wire protocols, which sources and servers share."""
