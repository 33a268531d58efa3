"""Results: their variables, drafting and exporting them, and a campaign's records."""
