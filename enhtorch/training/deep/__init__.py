"""Training BIQMEDeep: tables of ratings and simulated pairs, and the fit of its head."""
