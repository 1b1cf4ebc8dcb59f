"""Scoring many images: from files, archives and Python's collections, on one process or many."""
