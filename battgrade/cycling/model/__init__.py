"""The cell model: its OCV curve and its circuit."""
