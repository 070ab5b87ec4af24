"""Bazel's Output Service: `bazel-out` in the writable layer, with cached outputs as stubs."""
