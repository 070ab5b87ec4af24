"""Profiles: the paths that a job needs, recorded in one run and fetched ahead in the next."""
