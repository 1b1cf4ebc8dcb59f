"""The feature store: what was extracted from photos, in large shards that training maps from disk."""
