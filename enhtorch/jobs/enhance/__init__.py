"""`enhtorch enhance`: from image files to enhanced files."""
