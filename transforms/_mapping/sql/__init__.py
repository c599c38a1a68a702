"""SQL expressions over one record, on DuckDB.

DuckDB types a column, but a field's type may differ from one record to the next. So every field
reaches DuckDB as text, with lists and objects as JSON, and an expression is rewritten once to
read each as its place demands. No record's value can then depend on the others in its chunk.
"""
