"""The messages that we use. `./dev protos` regenerates the `_pb2` files."""
