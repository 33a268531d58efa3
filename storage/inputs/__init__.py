"""From what users name to a retrieval's measurements."""
