"""Synthetic data, labels and the Lightning modules. Only `command` and what it imports need Lightning."""
