"""Readers of tables: text files, spreadsheets and DataFrames, in any of the usual layouts."""
