"""CSV, TSV and spreadsheet files, as people really save them.

A file is read as a grid of text. Then its header is found, and each column is given a type. Where
two readings would give different numbers, the user is asked which is meant.
"""
