"""Finding parameters by the gradient of a score."""
