"""Figures, contact sheets and HTML reports. They take plain data, and compute no score."""
