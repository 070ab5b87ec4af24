"""HTTP for every source: single requests, redirects and credentials, and downloads."""
