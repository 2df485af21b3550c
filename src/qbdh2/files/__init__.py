"""Other programs' formats: blocks are read from them, and results written to them."""
