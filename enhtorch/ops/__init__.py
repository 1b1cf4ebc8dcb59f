"""General tensor operations, which belong to no one paper."""
