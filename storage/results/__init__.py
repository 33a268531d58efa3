"""Results: drafting them, committing them, and keeping a campaign's records."""
