"""OCI images: in registries, in layout directories and in archives."""
