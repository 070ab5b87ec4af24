"""The embedded fetcher: sources that need no server of their own."""
