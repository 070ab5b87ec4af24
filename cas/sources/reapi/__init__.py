"""Trees on a REAPI server: by URI, by digest, and any digest as a path."""
