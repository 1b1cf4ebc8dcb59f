"""Images, tables, and where they come from and go to."""
