"""Scoring many images: batches, worker processes, devices and ranks."""
