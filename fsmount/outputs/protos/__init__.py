"""The messages of the Output Service. `./dev protos` generates the modules."""
