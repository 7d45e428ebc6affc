"""Each module's certificate and its record for a passport."""
