"""Text files and workbooks as tables, however they were saved."""
