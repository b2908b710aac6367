"""The types of columns: agreeing on them, and changing them without changing a value."""
