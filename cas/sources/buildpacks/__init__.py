"""Buildpacks asset caches: OCI images that hold files under their digests."""
