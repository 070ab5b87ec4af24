"""Archives and single files, over HTTP or from the local disk."""
