"""Fuchsia artifact stores: groups of blobs and packages, chosen by their attributes."""
