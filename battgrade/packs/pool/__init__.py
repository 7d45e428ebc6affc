"""One stock from several runs and lists."""
