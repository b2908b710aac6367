"""Every kind of input, seen as numbered blocks of rows."""
