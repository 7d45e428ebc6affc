"""The ledger: every module that a shop has tested, what became of it, and the packs."""
