"""Readers of tables: text files, spreadsheets and DataFrames, in any of the usual layouts.

`text` and `spreadsheets` split a file into cells, and `table` finds the header among them. `transposed`,
`long` and `wide` bring the table into one layout, `roles` says what each column holds, and `table_reader`
leads through those steps and builds the runs.
"""
