"""What a solve returns: the result types, their text, and their files."""
