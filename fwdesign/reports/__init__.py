"""Text, pictures and files, made from plain data. Nothing here knows the result types."""
