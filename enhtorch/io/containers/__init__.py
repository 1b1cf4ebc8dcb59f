"""Folders, tar, zip and Parquet files behind one protocol. Nothing is unpacked to disk."""
