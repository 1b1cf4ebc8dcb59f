"""One file a method: features and a head, or a formula."""
