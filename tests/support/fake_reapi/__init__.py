"""A REAPI server that tests can make misbehave."""
