"""Our own stores as they lie on the storage: their documents, who may write to them, and how they are replaced."""
