"""Keeps a released import alive. The code is in `enhtorch.plots.sheets`."""

from enhtorch.plots.sheets import Tile, tile, write_sheet

__all__ = ["Tile", "tile", "write_sheet"]
