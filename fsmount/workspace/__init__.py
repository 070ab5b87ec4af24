"""What one daemon shows: its sources, following them, and fetching or pinning their trees."""
