"""`enhtorch filter`: from a table of scores and a rule to a smaller dataset."""
