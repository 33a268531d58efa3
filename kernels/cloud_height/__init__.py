"""Cloud height and wind from the parallax between cameras."""
