"""Training biqme-tone: good photos and their edits, and the fit of its head."""
