"""The Remote Asset server. The threads of gRPC serve the store, and trio does the fetching."""
