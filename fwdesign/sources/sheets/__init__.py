"""CSV, TSV and spreadsheet files, as people really save them.

`delimited` or `workbook` reads a file as a grid of text. `layout` finds the table in that grid, and
`values` gives each column a type. What was assumed goes into the notes. Where two readings would
give different designs, the user is asked which is meant.
"""
