"""Tensor maths that knows no paper."""
