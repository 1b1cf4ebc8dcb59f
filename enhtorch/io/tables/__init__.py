"""Reading ratings, and writing results."""
