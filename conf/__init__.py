"""The packaged configs: circuits, instruments, estimators, module types, protocols and grade tables."""
